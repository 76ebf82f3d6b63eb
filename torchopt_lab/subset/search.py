"""The default method: swaps find the support, and branch and bound proves it.

A node (C, F) stands for the supports that hold all of C and at most k - |C| groups of F. Each step

1. looks for a better incumbent by swaps;
2. bounds an open node by the perspective relaxation, and fixes the columns that its cut decides. The root is often
   proved so. If the node stays open, it branches on one column or goes to the elimination tree;
3. gives the compiled elimination tree a share of work on every thread;
4. prunes the nodes whose bound reaches the cutoff, just under the objective of the incumbent, or of the n-th best.

The bound on the optimum is the least over the open nodes, the closed ones and the incumbent.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.finishing import relative_gap
from torchopt_lab.core.loop import Budget, Measure, off_the_clock
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.state import checkpointed, deserialise, serialise
from torchopt_lab.subset import swaps
from torchopt_lab.subset.nodes import LARGEST_FACTORED, Nodes
from torchopt_lab.subset.perspective import LEAST_WEIGHT, Cut, Relaxation
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.ranking import Entry, Ranking
from torchopt_lab.subset.rules import Rules

if TYPE_CHECKING:
    from torchopt_lab.subset.tree import Tree

_POOL_BYTES, _POOL_NODES = 2**26, 2**14
"""A pool beyond either size is searched depth first, which stops its growth."""

_EARLY_STEPS, _RESTART_PERIOD = 24, 8
"""Swaps restart on each early step of the relaxation, when a better incumbent saves the most, and later in periods."""

_ROOT_ROUNDS, _NODE_ROUNDS = 60, 4
"""The most cuts for one relaxation. Nodes below the root start from their parent's solution, so need fewer."""
_ROOT_ACCURACY, _NODE_ACCURACY = 0.01, 0.2
"""A relaxation is solved until its own gap is this fraction of its distance from the cutoff."""
_WORK_PER_SECOND = 5e9
"""The operations that a second is assumed to allow, to judge whether the strong cut can be had in time."""
_GRACE_SECONDS = 0.1
"""The strong cut may take this long even with no time left."""
_WEAK = 0.1
"""Below this strength, times the free groups for each place, the relaxation is no better than the fit of all."""

_ENUMERABLE = 2e7
"""So few supports, over all the regressions, go to the elimination tree with no work on the relaxation."""
_FEW_SUPPORTS = 4e9
"""With at most these, the tree is of use even if its first bounds are under half the relaxation's."""
_LARGEST_GAP_RATIO = 10
"""The tree takes a node only if its first gap is less than this many times the relaxation's."""
_LEAF_K, _LARGEST_LEAF = 2, 4500
"""With so few places left a node is scored in closed form, which takes m^2 operations for m columns."""
_NODE_NUMBERS = 5e7
"""The most matrix entries in one node of the tree, which the host holds a few times over. A leaf may have more."""


@checkpointed(
    renamed={
        "support": "incumbent",
        "settled": "closed_bound",
        "loose": "relaxation_nodes",
        "tree": "elimination_nodes",
    }
)
@dataclass(frozen=True)
class SearchState:
    incumbent: Tensor | None
    objective: float
    closed_bound: float
    """The least bound of all the supports that no open node holds."""
    relaxation_nodes: Nodes
    """The open nodes that the perspective relaxation will bound."""
    elimination_nodes: Nodes
    """The open nodes of the elimination tree."""
    steps: int
    runners_up: tuple[Entry, ...] = ()

    @property
    def has_open_nodes(self) -> bool:
        return self.relaxation_nodes.count + self.elimination_nodes.count > 0

    @property
    def entries(self) -> tuple[Entry, ...]:
        return () if self.incumbent is None else ((self.objective, tuple(self.incumbent.tolist())), *self.runners_up)


class BranchAndBound:
    def __init__(
        self, problem: Problem, rules: Rules, starts: list[Tensor], seed: int, processes: Processes, wanted: int = 1
    ) -> None:
        """`starts` are allowed supports from which to swap. The `wanted` best supports are sought."""
        self.problem, self.rules, self.starts, self.seed = problem, rules, starts, seed
        self.processes, self.wanted = processes, wanted

    @cached_property
    def tree(self) -> "Tree":
        # Many problems are proved without it, and so without loading numba.
        with off_the_clock():
            from torchopt_lab.subset.tree import Tree

        return Tree(self.problem, self.rules, self.processes)

    def start(self) -> SearchState:
        root = Nodes.one(self.rules.forced, self.rules.free.float() * LEAST_WEIGHT, 0.0, self.rules.k)
        no_nodes = root._replace(free=root.free.bool()).take(slice(0))
        return SearchState(None, math.inf, math.inf, root, no_nodes, 0)

    def step(self, state: SearchState, budget: Budget) -> SearchState:
        state, processes = replace(state, steps=state.steps + 1), self.processes
        if state.relaxation_nodes.count or state.steps % _RESTART_PERIOD == 0:
            # Where each process holds all the sums, one does this for all, so that no clock or rounding parts them.
            if self.problem.is_sharded:
                state = _Step(self, state, budget).swapped_and_relaxed()
            elif processes.leader:
                with processes.keeping_in_touch():
                    state = _Step(self, state, budget).swapped_and_relaxed()
            if processes.size > 1 and not self.problem.is_sharded:
                state = deserialise(processes.broadcast(serialise(state)), self.problem.device)
        return _Step(self, state, budget).searched()

    def measure(self, state: SearchState) -> Measure:
        """The error is the gap. Once no node is open it is 0, or NaN if the allowance for rounding leaves a gap."""
        problem, worst = self.problem, Ranking(self.wanted, state.entries).worst
        bound = problem.safe_bound(min(self.least_bound(state), worst))
        gap = math.inf if worst == math.inf else relative_gap(worst, bound, problem.negligible)
        if not state.has_open_nodes:
            gap = math.nan if problem.allowance and 0 < gap < math.inf else 0.0
        return Measure(*problem.ridge.new_tensor([state.objective, gap, min(bound, state.objective)]))

    def least_bound(self, state: SearchState) -> float:
        """Of all the supports that the state does not list."""
        open_bounds = state.relaxation_nodes.bound, state.elimination_nodes.bound
        return torch.cat([*open_bounds, open_bounds[0].new_full((1,), state.closed_bound)]).min().item()


class _Step:
    """A mutable copy of a state, for a part of one step."""

    def __init__(self, search: BranchAndBound, state: SearchState, budget: Budget) -> None:
        self.search, self.problem, self.rules, self.budget = search, search.problem, search.rules, budget
        self.swap_problem, self.groups = self.problem.sample or self.problem, self.rules.groups
        self.ranking, self.closed_bound = Ranking(search.wanted, state.entries), state.closed_bound
        self.relaxation_nodes, self.elimination_nodes = state.relaxation_nodes, state.elimination_nodes
        self.steps = state.steps

    def swapped_and_relaxed(self) -> SearchState:
        self.run_heuristic()
        relaxed, eliminated = self.relaxation_nodes, self.elimination_nodes
        if relaxed.count and (not eliminated.count or relaxed.bound.min() < eliminated.bound.min()):
            self.relax(self.pop_relaxation_node())
        return self.state()

    def searched(self) -> SearchState:
        if (pool := self.elimination_nodes).count:
            order = (pool.k_left if _depth_first(pool) else pool.bound).argsort(stable=True)
            outcome = self.search.tree.search(pool.take(order), self.ranking, self.budget, self.steps)
            self.elimination_nodes = outcome.left
            self.close_at(outcome.closed_bound)
            for support in outcome.found:
                self.offer(pool.chosen.new_tensor(support))
        return self.state()

    def state(self) -> SearchState:
        pools = self.pruned(self.relaxation_nodes), self.pruned(self.elimination_nodes)
        objective = self.ranking.entries[0][0] if self.ranking.entries else math.inf
        return SearchState(self.incumbent, objective, self.closed_bound, *pools, self.steps, self.ranking.entries[1:])

    @property
    def incumbent(self) -> Tensor | None:
        return self.rules.forced.new_tensor(self.ranking.entries[0][1]) if self.ranking.entries else None

    @property
    def cutoff(self) -> float:
        return self.ranking.cutoff(self.budget.tol, self.problem.negligible)

    def anywhere(self, condition: bool) -> bool:
        """In any process that shares the sums, so that all take the same branch."""
        return self.search.processes.any(condition) if self.problem.is_sharded else condition

    def out_of_time(self) -> bool:
        return self.anywhere(self.budget.remaining == 0)

    # The incumbent.

    def run_heuristic(self) -> None:
        incumbent = self.incumbent
        if self.steps == 1:
            for start in self.search.starts:
                self.swap_from(start, self.swap_problem)
        elif incumbent is None:
            return
        elif self.steps == 2 and self.problem.sample is not None:
            self.swap_from(incumbent, self.problem)
        elif self.steps < _EARLY_STEPS or self.steps % _RESTART_PERIOD == 0:
            generator = randomness.stream(self.search.seed, self.steps)
            self.offer(swaps.restart(self.swap_problem, self.rules, incumbent, generator, self.out_of_time))

    def swap_from(self, start: Tensor, problem: Problem) -> None:
        self.offer(swaps.improve(problem, self.rules, start, self.out_of_time))

    def offer(self, support: Tensor) -> None:
        """Ranks a list of groups, if it is allowed. Where several are ranked, they all have k groups if they may."""
        support = self.rules.filled(support) if self.search.wanted > 1 and not self.rules.linear else support
        listed = tuple(sorted(support.tolist()))
        if listed not in self.ranking and self.rules.allow(support):
            self.ranking = self.ranking.offered(self.value(support.sort().values), listed)

    def value(self, support: Tensor) -> float:
        return self.problem.value(self.groups.columns(support))

    # The open nodes.

    def close_at(self, bound: float) -> None:
        self.closed_bound = min(self.closed_bound, bound)

    def pruned(self, nodes: Nodes) -> Nodes:
        closed = nodes.bound >= self.cutoff
        if not closed.any():
            return nodes
        self.close_at(nodes.bound[closed].min().item())
        return nodes.take(~closed)

    def pop_relaxation_node(self) -> Nodes:
        pool = self.relaxation_nodes
        place = pool.count - 1 if _depth_first(pool) else int(pool.bound.argmin())
        self.relaxation_nodes = pool.take(slice(place)).join(pool.take(slice(place + 1, None)))
        return pool.take(slice(place, place + 1))

    # The perspective relaxation.

    def relax(self, node: Nodes) -> None:
        """Bounds one node, and then closes it or branches."""
        problem, rules = self.problem, self.rules
        chosen = node.chosen[node.chosen < self.groups.count]
        free, k_left = node.free[0].nonzero()[:, 0], int(node.k_left)
        if k_left == 0 or (len(free) <= k_left and not rules.linear):
            return self.offer(torch.cat([chosen, free[:k_left]]))
        if not len(free):
            return self.offer(chosen)
        if rules.linear and not rules.reachable(node.chosen, node.free > 0, node.k_left):
            return
        k_left = min(k_left, len(free))
        cut, z = self.best_cut(chosen, free, k_left, node.free[0].double())
        least = cut.minimum(k_left).item()
        bound = max(least, node.bound.item())
        if bound >= self.cutoff:
            self.close_at(bound)
            return

        # Reduced-cost fixing: the cut's bound with each column put in, and with each left out.
        steepest = torch.nn.functional.pad(cut.slopes, (0, 1)).topk(k_left + 1).values
        bound_in = least + (steepest[k_left - 1] - cut.slopes).relu()
        bound_out = least + (cut.slopes - steepest[k_left]).relu()
        is_free = node.free[0] > 0
        fixed_out = is_free & (bound_in >= self.cutoff)
        fixed_in = is_free & (bound_out >= self.cutoff)
        if (fixed_out | fixed_in).any():
            self.close_at(torch.cat([bound_in[fixed_out], bound_out[fixed_in]]).min().item())
        chosen = torch.cat([chosen, fixed_in.nonzero()[:, 0]])
        is_free = is_free & ~fixed_out & ~fixed_in

        if len(chosen) == rules.k or not is_free.any():
            return self.offer(chosen)
        if self.suits_tree(chosen, is_free.nonzero()[:, 0], bound):
            self.elimination_nodes = self.elimination_nodes.join(Nodes.one(chosen, is_free, bound, rules.k))
            return
        # Branch on the column that lowers the cut most at z. Both children start from z.
        z = z.clamp(min=LEAST_WEIGHT)
        scores = torch.where(is_free, z * (cut.slopes + problem.negligible), -1.0)
        column = scores.argmax()[None]
        start = (z * is_free).float()
        start[column] = 0
        self.relaxation_nodes = self.relaxation_nodes.join(
            Nodes.one(chosen, start, max(bound, bound_out[column].item()), rules.k),
            Nodes.one(torch.cat([chosen, column]), start, max(bound, bound_in[column].item()), rules.k),
        )

    def best_cut(self, chosen: Tensor, free: Tensor, k_left: int, start: Tensor) -> tuple[Cut, Tensor]:
        """The cut with the highest bound on the way to the relaxation's solution, and that solution."""
        # The strong cut's eigenvalues cannot be interrupted.
        work = self.problem.n_regressions * len(self.groups.columns(free)) ** 3
        is_late = self.anywhere(work > _WORK_PER_SECOND * max(self.budget.remaining, _GRACE_SECONDS))
        relaxation = Relaxation(self.problem, chosen, free, self.groups, strong=not is_late)
        root = self.steps == 1
        rounds, accuracy = (_ROOT_ROUNDS, _ROOT_ACCURACY) if root else (_NODE_ROUNDS, _NODE_ACCURACY)
        if self.enumerable(free, k_left) or self.is_weak(relaxation, k_left):
            rounds = 0
        if root and (incumbent := self.incumbent) is not None:
            start = torch.zeros_like(start).index_fill_(0, incumbent, 1.0) * self.rules.free
        working = (start > 2 * LEAST_WEIGHT).nonzero()[:, 0]
        z = start[working]
        cut = best = relaxation.cut(working, z)
        for _ in range(rounds):
            bound, value = torch.stack([best.minimum(k_left), cut.value]).tolist()
            # The relaxation's optimum lies between the two, so little is left to gain once they are close.
            if bound >= self.cutoff or 0 <= value - bound < accuracy * (self.cutoff - value):
                break
            if self.out_of_time():
                break
            working, z = relaxation.refresh(cut, working, z, k_left)
            z = relaxation.descend(working, z, k_left, self.out_of_time)
            cut = relaxation.cut(working, z)
            best = cut if cut.minimum(k_left) > best.minimum(k_left) else best
        rounded = working[z.topk(min(k_left, len(z))).indices]
        self.offer(torch.cat([chosen, rounded]))
        return best, torch.zeros_like(start).index_copy_(0, working, z)

    # The elimination tree.

    def enumerable(self, free: Tensor, k_left: int) -> bool:
        size, width = len(free), len(self.groups.columns(free))
        cost = self.problem.n_regressions * (width / max(size, 1)) ** 3
        return width <= _LARGEST_LEAF and math.comb(size, min(k_left, size // 2)) <= _ENUMERABLE / max(cost, 1)

    def is_weak(self, relaxation: Relaxation, k_left: int) -> bool:
        """Whether to leave a node to the tree without solving its relaxation."""
        width, problem = len(relaxation.free_columns), self.problem
        if problem.n_regressions > 1 or width > min(LARGEST_FACTORED, problem.rank / 2):
            return False
        return relaxation.strength() * len(relaxation.free) / k_left < _WEAK

    def suits_tree(self, chosen: Tensor, free: Tensor, bound: float) -> bool:
        """Whether the elimination tree promises more for a node than the relaxation, which gave `bound`."""
        k_left, size, width = self.rules.k - len(chosen), len(free), len(self.groups.columns(free))
        is_leaf = k_left <= _LEAF_K and self.groups.are_single
        if self.problem.n_regressions * (width + len(self.groups.columns(chosen))) ** 2 > _NODE_NUMBERS * (1 + is_leaf):
            return False
        if size <= k_left or is_leaf or self.enumerable(free, k_left):
            return width <= _LARGEST_LEAF
        if width > LARGEST_FACTORED or self.out_of_time():
            return False
        # The tree's bounds begin at the fit of all the columns.
        tree_bound = self.value(torch.cat([chosen, free]))
        if math.comb(size, k_left) > _FEW_SUPPORTS and not tree_bound > bound / 2:
            return False
        return self.cutoff == math.inf or self.cutoff - tree_bound < _LARGEST_GAP_RATIO * (self.cutoff - bound)


def _depth_first(pool: Nodes) -> bool:
    """Taking the least bound first closes the gap soonest, but only taking the deepest keeps the pool small."""
    return pool.count > _POOL_NODES or pool.free.nbytes + pool.chosen.nbytes > _POOL_BYTES
