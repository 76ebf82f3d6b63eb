"""The default method: swaps find the support, and branch and bound proves it.

A node (C, F) stands for the supports that hold all of C and at most k - |C| columns of F. Each step

1. looks for a better incumbent by swaps;
2. bounds an open node by the perspective relaxation, and fixes the columns that its cut decides. The root is often
   proved so. If the node stays open, it branches on one column or goes to the elimination tree;
3. expands a batch of the elimination tree's nodes;
4. prunes the nodes whose bound reaches the cutoff, just under the incumbent's objective.

The bound on the optimum is the least over the open nodes, the closed ones and the incumbent.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.finishing import relative_gap
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.state import checkpointed
from torchopt_lab.subset import elimination, swaps
from torchopt_lab.subset.nodes import Nodes
from torchopt_lab.subset.perspective import LEAST_WEIGHT, Cut, Relaxation
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.rules import Rules

_PRUNING_FRACTION = 0.9
"""Nodes are pruned at this fraction of `tol`, which leaves the rest for the allowances for rounding."""
_POOL_BYTES, _POOL_NODES = 2**26, 2**16
"""A pool beyond either size is searched depth first, which stops its growth."""

_EARLY_STEPS, _RESTART_PERIOD = 24, 8
"""Swaps restart on each early step, when a better incumbent saves the most, and later once in a period."""
_LEAST_LEAVING = 0.2
"""A restart drops each member with a probability of this plus a uniform number, so its size varies."""

_ROOT_ROUNDS, _NODE_ROUNDS = 60, 4
"""The most cuts for one relaxation. Nodes below the root start from their parent's solution, so need fewer."""
_ROOT_ACCURACY, _NODE_ACCURACY = 0.01, 0.2
"""A relaxation is solved until its own gap is this fraction of its distance from the cutoff."""
_WORK_PER_SECOND = 5e9
"""The operations that a second is assumed to allow, to judge whether the strong cut can be had in time."""
_GRACE_SECONDS = 0.1
"""The strong cut may take this long even with no time left."""

_ENUMERABLE = 1e6
"""So few supports, over all the regressions, go to the elimination tree with no work on the relaxation."""
_FEW_SUPPORTS = 1e9
"""With at most these, the tree is of use even if its first bounds are under half the relaxation's."""
_LARGEST_GAP_RATIO = 10
"""The tree takes a node only if its first gap is less than this many times the relaxation's."""
_LARGEST_TREE, _LARGEST_LEAF = 1500, 4500
"""The most free columns in a node of the tree. Branching on m takes m^3 operations, and scoring a leaf m^2."""
_NODE_NUMBERS = 2e8
"""The most matrix entries in one node of the tree, which must not outlast a time limit by much."""

_STEP_NUMBERS = 2**23
"""The matrix entries handled in one step, and so between two looks at the clock."""
_STEP_NODES = 2**15
"""The most nodes in one step, however small."""
_BRANCHING_COST = 6
"""An inner node counts as this many leaves of its size, since it is inverted, sorted and factored."""
_BATCH_NUMBERS = 2**18
"""The matrix entries in one batch of nodes: 2 MB."""
_CLASSES_PER_LOG, _SIZE_OFFSET = 6, 4
"""Nodes share a batch if their sizes, plus the offset, are within e^(1/6) = 1.18 times, so padding wastes little."""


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

    @property
    def has_open_nodes(self) -> bool:
        return self.relaxation_nodes.count + self.elimination_nodes.count > 0


class BranchAndBound:
    def __init__(self, problem: Problem, rules: Rules, starts: list[Tensor], seed: int) -> None:
        """`starts` are allowed supports from which to swap."""
        self.problem, self.rules, self.starts, self.seed = problem, rules, starts, seed

    def start(self) -> SearchState:
        root = Nodes.one(self.rules.forced, self.rules.free.float() * LEAST_WEIGHT, 0.0, self.rules.k)
        no_nodes = root._replace(free=root.free.bool()).take(slice(0))
        return SearchState(None, math.inf, math.inf, root, no_nodes, 0)

    def step(self, state: SearchState, budget: Budget) -> SearchState:
        work = _Step(self, state, budget)
        work.advance()
        return SearchState(**{field.name: getattr(work, field.name) for field in fields(state)})

    def measure(self, state: SearchState) -> Measure:
        """The error is the gap. Once no node is open it is 0, or NaN if the allowance for rounding leaves a gap."""
        problem, bound = self.problem, self.bound(state)
        gap = math.inf if state.incumbent is None else relative_gap(state.objective, bound, problem.negligible)
        if not state.has_open_nodes:
            gap = math.nan if problem.allowance and 0 < gap < math.inf else 0.0
        return Measure(*problem.ridge.new_tensor([state.objective, gap, bound]))

    def bound(self, state: SearchState, support: Tensor | None = None) -> float:
        open_bounds = state.relaxation_nodes.bound, state.elimination_nodes.bound
        least = torch.cat([*open_bounds, open_bounds[0].new_full((1,), state.closed_bound)]).min()
        return self.problem.safe_bound(min(least.item(), state.objective), support)


class _Step:
    """A mutable copy of a state, for one step."""

    def __init__(self, search: BranchAndBound, state: SearchState, budget: Budget) -> None:
        self.search, self.problem, self.rules, self.budget = search, search.problem, search.rules, budget
        self.swap_problem = self.problem.sample or self.problem
        self.incumbent, self.objective, self.closed_bound = state.incumbent, state.objective, state.closed_bound
        self.relaxation_nodes, self.elimination_nodes = state.relaxation_nodes, state.elimination_nodes
        self.steps = state.steps + 1

    def advance(self) -> None:
        self.run_heuristic()
        relaxed, eliminated = self.relaxation_nodes, self.elimination_nodes
        if relaxed.count and (not eliminated.count or relaxed.bound.min() < eliminated.bound.min()):
            self.relax(self.pop_relaxation_node())
        if self.elimination_nodes.count and not (self.steps > 1 and self.out_of_time()):
            self.expand_tree()
        self.relaxation_nodes = self.pruned(self.relaxation_nodes)
        self.elimination_nodes = self.pruned(self.elimination_nodes)

    @property
    def cutoff(self) -> float:
        """A node with this bound cannot improve on the incumbent by more than the tolerance."""
        if self.incumbent is None:
            return math.inf
        size = max(self.objective, self.problem.negligible)
        return self.objective - _PRUNING_FRACTION * min(self.budget.tol, 1.0) * size

    def out_of_time(self) -> bool:
        """In any process, so that all take the same branch."""
        own = self.problem.ridge.new_full((), float(self.budget.remaining == 0))
        return bool(self.problem.reduce(own) > 0)

    # The incumbent.

    def run_heuristic(self) -> None:
        if self.steps == 1:
            for start in self.search.starts:
                self.swap_from(start, self.swap_problem)
        elif self.incumbent is None:
            return
        elif self.steps == 2 and self.problem.sample is not None:
            self.swap_from(self.incumbent, self.problem)
        elif self.steps < _EARLY_STEPS or self.steps % _RESTART_PERIOD == 0:
            self.restart(self.incumbent)

    def swap_from(self, start: Tensor, problem: Problem) -> None:
        self.offer(swaps.improve(problem, self.rules, start, self.out_of_time))

    def restart(self, incumbent: Tensor) -> None:
        """Swaps again, from some of the incumbent's columns and with the others excluded at first."""
        problem, rules = self.swap_problem, self.rules
        generator = randomness.stream(self.search.seed, self.steps)
        draws = randomness.uniform(generator, (len(incumbent) + 1,), problem.ridge)
        leaving = (draws[1:] < _LEAST_LEAVING + draws[0]) & rules.free[incumbent]
        start = incumbent[~leaving]
        if rules.allow(start):
            without = replace(rules, free=rules.free.index_fill(0, incumbent[leaving], False))
            self.swap_from(swaps.improve(problem, without, start, self.out_of_time), problem)

    def offer(self, support: Tensor) -> bool:
        """Makes a padded list of columns the incumbent, if it is allowed and better."""
        support = support[support < self.problem.width].sort().values
        if (self.incumbent is not None and torch.equal(support, self.incumbent)) or not self.rules.allow(support):
            return False
        value = self.problem.value(support)
        if better := value < self.objective:
            self.incumbent, self.objective = support, value
        return better

    def consider(self, candidate: elimination.Candidate) -> None:
        """Takes in the best of some supports that no open node holds any longer."""
        value = candidate.value.item()
        self.close_at(value)
        if value < self.objective and self.offer(candidate.support) and self.incumbent is not None:
            self.swap_from(self.incumbent, self.swap_problem)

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
        chosen = node.chosen[node.chosen < problem.width]
        free, k_left = node.free[0].nonzero()[:, 0], int(node.k_left)
        if k_left == 0 or (len(free) <= k_left and not rules.linear):
            whole = torch.cat([chosen, free[:k_left]])
            if rules.allow(whole):
                self.consider(elimination.Candidate(problem.ridge.new_full((), problem.value(whole)), whole))
            return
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
        work = self.problem.n_regressions * len(free) ** 3
        in_time = work <= _WORK_PER_SECOND * max(self.budget.remaining, _GRACE_SECONDS)
        relaxation = Relaxation(self.problem, chosen, free, strong=in_time)
        root = self.steps == 1
        rounds, accuracy = (_ROOT_ROUNDS, _ROOT_ACCURACY) if root else (_NODE_ROUNDS, _NODE_ACCURACY)
        if root and self.incumbent is not None:
            start = torch.zeros_like(start).index_fill_(0, self.incumbent, 1.0) * self.rules.free
        working = (start > 2 * LEAST_WEIGHT).nonzero()[:, 0]
        z = start[working]
        cut = best = relaxation.cut(working, z)
        for _ in range(rounds):
            bound, value = torch.stack([best.minimum(k_left), cut.value]).tolist()
            # The relaxation's optimum lies between the two, so little is left to gain once they are close.
            if bound >= self.cutoff or 0 <= value - bound < accuracy * (self.cutoff - value):
                break
            if self.out_of_time() or self.enumerable(len(free), k_left):
                break
            working, z = relaxation.refresh(cut, working, z, k_left)
            z = relaxation.descend(working, z, k_left, self.out_of_time)
            cut = relaxation.cut(working, z)
            best = cut if cut.minimum(k_left) > best.minimum(k_left) else best
        rounded = working[z.topk(min(k_left, len(z))).indices]
        self.offer(torch.cat([chosen, rounded]))
        return best, torch.zeros_like(start).index_copy_(0, working, z)

    # The elimination tree.

    def enumerable(self, size: int, k_left: int) -> bool:
        if size > _LARGEST_LEAF:
            return False
        return self.problem.n_regressions * math.comb(size, min(k_left, size // 2)) <= _ENUMERABLE

    def suits_tree(self, chosen: Tensor, free: Tensor, bound: float) -> bool:
        """Whether the elimination tree promises more for a node than the relaxation, which gave `bound`."""
        k_left, size = self.rules.k - len(chosen), len(free)
        if self.problem.n_regressions * size**2 > _NODE_NUMBERS:
            return False
        if size <= k_left or k_left == 0:
            return size <= _LARGEST_LEAF
        if self.enumerable(size, k_left) or (k_left <= elimination.LEAF_K and size <= _LARGEST_LEAF):
            return True
        if size > _LARGEST_TREE or self.out_of_time():
            return False
        # The tree's bounds begin at the fit of all the columns.
        tree_bound = self.problem.value(torch.cat([chosen, free]))
        if math.comb(size, k_left) > _FEW_SUPPORTS and not tree_bound > bound / 2:
            return False
        return self.cutoff - tree_bound < _LARGEST_GAP_RATIO * (self.cutoff - bound)

    def expand_tree(self) -> None:
        """Expands a step's worth of the most promising nodes."""
        pool = self.elimination_nodes
        priority = pool.k_left if _depth_first(pool) else pool.bound
        order = priority.argsort(stable=True)
        head = pool.take(order[:_STEP_NODES])

        k_left, n_free = head.k_left, head.free.sum(1)
        is_leaf = k_left <= elimination.LEAF_K
        # A node's matrices hold its chosen and free columns, the padding and y.
        matrix_order = (self.rules.k - k_left) + n_free + 2
        costs = self.problem.n_regressions * matrix_order**2 * torch.where(is_leaf, 1, _BRANCHING_COST)
        count = max(int((costs.cumsum(0) <= _STEP_NUMBERS).sum()), 1)

        # A batch holds nodes of about one size: only leaves, whose kinds are odd, or only inner nodes.
        size_class = ((n_free[:count] + _SIZE_OFFSET).log() * _CLASSES_PER_LOG).long()
        kinds = 2 * size_class + is_leaf[:count]
        children = []
        for kind in kinds.unique().tolist():
            members = (kinds == kind).nonzero()[:, 0]
            largest_order = int(n_free[members].max()) + self.rules.k + 2
            batch_size = max(_BATCH_NUMBERS // (self.problem.n_regressions * largest_order**2), 1)
            for batch in map(head.take, members.split(batch_size)):
                if kind % 2:
                    self.consider(elimination.enumerate_leaves(self.problem, self.rules, batch))
                else:
                    children.append(self.branch(batch))
        self.elimination_nodes = pool.take(order[count:]).join(*children)

    def branch(self, nodes: Nodes) -> Nodes:
        candidate, children, pruned_bound = elimination.branch(self.problem, self.rules, nodes, self.cutoff)
        self.close_at(pruned_bound.item())
        self.consider(candidate)
        return children


def _depth_first(pool: Nodes) -> bool:
    """Taking the least bound first closes the gap soonest, but only taking the deepest keeps the pool small."""
    return pool.count > _POOL_NODES or pool.free.nbytes + pool.chosen.nbytes > _POOL_BYTES
