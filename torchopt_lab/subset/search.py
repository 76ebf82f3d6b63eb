"""The default method: swaps find the support, and branch and bound proves it.

A *loose* node is bounded by the perspective relaxation, which fixes what columns it can; the root is often proved so.
If the node is still open it is split on one column, or handed to the elimination tree where that promises more.
"""

import math
from dataclasses import dataclass, fields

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

_STEP_NUMBERS, _BATCH_NUMBERS = 2**23, 2**18
_POOL_BYTES, _POOL_NODES = 2**26, 2**16
_LARGEST_TREE, _LARGEST_LEAF = 1500, 4500
_NODE_NUMBERS = 2e8
_ENUMERABLE, _WORK_PER_SECOND = 1e6, 5e9
_ROOT_ROUNDS, _NODE_ROUNDS = 60, 4


@checkpointed()
@dataclass(frozen=True)
class SearchState:
    support: Tensor | None
    objective: float
    settled: float
    """The least bound of all the supports that no open node holds."""
    loose: Nodes
    tree: Nodes
    steps: int


class BranchAndBound:
    def __init__(self, problem: Problem, rules: Rules, starts: list[Tensor], seed: int) -> None:
        """`starts` are allowed supports from which to swap."""
        self.problem, self.rules, self.starts, self.seed = problem, rules, starts, seed

    def start(self) -> SearchState:
        root = Nodes.one(self.rules.forced, self.rules.free.float() * LEAST_WEIGHT, 0.0, self.rules.k)
        no_tree = root._replace(free=root.free.bool()).take(slice(0))
        return SearchState(None, math.inf, math.inf, root, no_tree, 0)

    def step(self, state: SearchState, budget: Budget) -> SearchState:
        work = _Step(self, state, budget)
        work.advance()
        return SearchState(**{field.name: getattr(work, field.name) for field in fields(state)})

    def measure(self, state: SearchState) -> Measure:
        """The error is the gap. Once no node is open it is 0, or NaN if rounding leaves a doubt."""
        problem, bound = self.problem, self.bound(state)
        error = relative_gap(state.objective, bound, problem.negligible) if state.support is not None else math.inf
        if not state.loose.count and not state.tree.count:
            error = math.nan if problem.doubt and 0 < error < math.inf else 0.0
        objective, error, bound = problem.ridge.new_tensor([state.objective, error, bound])
        return Measure(objective, error, bound)

    def bound(self, state: SearchState, support: Tensor | None = None) -> float:
        least = torch.cat([state.loose.bound, state.tree.bound, state.tree.bound.new_full((1,), state.settled)]).min()
        return self.problem.proved(min(least.item(), state.objective), support)


class _Step:
    """A state, opened for one step."""

    def __init__(self, search: BranchAndBound, state: SearchState, budget: Budget) -> None:
        self.search, self.problem, self.rules, self.budget = search, search.problem, search.rules, budget
        self.support, self.objective, self.settled = state.support, state.objective, state.settled
        self.loose, self.tree, self.steps = state.loose, state.tree, state.steps + 1

    @property
    def cutoff(self) -> float:
        if self.support is None:
            return math.inf
        return self.objective - 0.9 * min(self.budget.tol, 1.0) * max(self.objective, self.problem.negligible)

    def late(self) -> bool:
        return bool(self.problem.reduce(self.problem.ridge.new_full((), float(self.budget.remaining == 0))) > 0)

    def advance(self) -> None:
        if self.steps == 1:
            for start in self.search.starts:
                self.offer(swaps.improve(self.problem.sample or self.problem, self.rules, start, self.late))
        elif self.steps == 2 and self.problem.sample is not None and self.support is not None:
            self.offer(swaps.improve(self.problem, self.rules, self.support, self.late))
        elif self.steps < 24 or self.steps % 8 == 0:
            self.restart()
        if self.loose.count and (not self.tree.count or self.loose.bound.min() < self.tree.bound.min()):
            self.relax(self.pop_loose())
        if self.tree.count and not (self.steps > 1 and self.late()):
            self.grow_tree()
        self.loose, self.tree = self.pruned(self.loose), self.pruned(self.tree)

    def offer(self, support: Tensor) -> bool:
        """Makes a padded list of columns the incumbent, if it is allowed and better."""
        support = support[support < self.problem.width].sort().values
        if (self.support is not None and torch.equal(support, self.support)) or not self.rules.allow(support):
            return False
        value = self.problem.value(support)
        if better := value < self.objective:
            self.support, self.objective = support, value
        return better

    def consider(self, found: elimination.Found) -> None:
        value = found.value.item()
        self.settled = min(self.settled, value)
        if value < self.objective and self.offer(found.support) and self.support is not None:
            self.offer(swaps.improve(self.problem.sample or self.problem, self.rules, self.support, self.late))

    def restart(self) -> None:
        """Swaps again, from part of the incumbent and with the rest of it barred at first."""
        if self.support is None:
            return
        problem, rules = self.problem.sample or self.problem, self.rules
        draws = randomness.uniform(
            randomness.stream(self.search.seed, self.steps), (len(self.support) + 1,), problem.ridge
        )
        leaving = (draws[1:] < 0.2 + draws[0]) & rules.free[self.support]
        if rules.allow(start := self.support[~leaving]):
            barring = Rules(
                rules.k, rules.forced, rules.free.index_fill(0, self.support[leaving], False), rules.rows, rules.limits
            )
            self.offer(swaps.improve(problem, rules, swaps.improve(problem, barring, start, self.late), self.late))

    def pruned(self, nodes: Nodes) -> Nodes:
        closed = nodes.bound >= self.cutoff
        if not closed.any():
            return nodes
        self.settled = min(self.settled, nodes.bound[closed].min().item())
        return nodes.take(~closed)

    def crowded(self, nodes: Nodes) -> bool:
        """Taking the least bound first closes the gap soonest, but only taking the deepest keeps the pool small."""
        return nodes.count > _POOL_NODES or nodes.free.nbytes + nodes.chosen.nbytes > _POOL_BYTES

    def pop_loose(self) -> Nodes:
        place = self.loose.count - 1 if self.crowded(self.loose) else int(self.loose.bound.argmin())
        node = self.loose.take(slice(place, place + 1))
        self.loose = self.loose.take(slice(place)).join(self.loose.take(slice(place + 1, None)))
        return node

    def relax(self, node: Nodes) -> None:
        problem, k = self.problem, self.rules.k
        chosen, free, room = node.chosen[node.chosen < problem.width], node.free[0].nonzero()[:, 0], int(node.room)
        if room == 0 or (len(free) <= room and not self.rules.linear):
            whole = torch.cat([chosen, free[:room]])
            if self.rules.allow(whole):
                self.consider(elimination.Found(problem.ridge.new_full((), problem.value(whole)), whole))
            return
        if self.rules.linear and not self.rules.reachable(node.chosen, node.free > 0, node.room):
            return
        room = min(room, len(free))
        cut, point = self.best_cut(chosen, free, room, node.free[0].double())
        least = cut.least(room).item()
        bound = max(least, node.bound.item())
        if bound >= self.cutoff:
            self.settled = min(self.settled, bound)
            return
        # The cut's bound with each column put in, and with each left out.
        steepest = torch.nn.functional.pad(cut.slopes, (0, 1)).topk(room + 1).values
        inside, outside = least + (steepest[room - 1] - cut.slopes).relu(), least + (cut.slopes - steepest[room]).relu()
        mask = node.free[0] > 0
        barred, needed = mask & (inside >= self.cutoff), mask & (outside >= self.cutoff)
        if (barred | needed).any():
            self.settled = min(self.settled, torch.cat([inside[barred], outside[needed]]).min().item())
        chosen, mask = torch.cat([chosen, needed.nonzero()[:, 0]]), mask & ~barred & ~needed
        if self.suits_tree(chosen, mask.nonzero()[:, 0], bound):
            self.tree = self.tree.join(Nodes.one(chosen, mask, bound, k))
            return
        weights = (point.clamp(min=LEAST_WEIGHT) * mask).float()
        column = torch.where(mask, point.clamp(min=LEAST_WEIGHT) * (cut.slopes + problem.negligible), -1.0).argmax()[
            None
        ]
        weights[column] = 0
        self.loose = self.loose.join(
            Nodes.one(chosen, weights, max(bound, outside[column].item()), k),
            Nodes.one(torch.cat([chosen, column]), weights, max(bound, inside[column].item()), k),
        )

    def best_cut(self, chosen: Tensor, free: Tensor, room: int, start: Tensor) -> tuple[Cut, Tensor]:
        """The cut with the highest bound on the way to the relaxation's solution, and that solution."""
        # The strong cut's eigenvalues cannot be interrupted.
        in_time = self.problem.groups * len(free) ** 3 <= _WORK_PER_SECOND * max(self.budget.remaining, 0.1)
        relaxation, root = Relaxation(self.problem, chosen, free, strong=in_time), self.steps == 1
        if root and self.support is not None:
            start = torch.zeros_like(start).index_fill_(0, self.support, 1.0) * self.rules.free
        working = (start > 2 * LEAST_WEIGHT).nonzero()[:, 0]
        z = start[working]
        cut = best = relaxation.cut(working, z)
        for _ in range(_ROOT_ROUNDS if root else _NODE_ROUNDS):
            bound, value = torch.stack([best.least(room), cut.value]).tolist()
            # The relaxation's optimum lies between the two, so little is left to gain once they are close.
            if bound >= self.cutoff or 0 <= value - bound < (0.01 if root else 0.2) * (self.cutoff - value):
                break
            if self.late() or self.enumerable(len(free), room):
                break
            working, z = relaxation.refresh(cut, working, z, room)
            z = relaxation.descend(working, z, room, self.late)
            cut = relaxation.cut(working, z)
            best = cut if cut.least(room) > best.least(room) else best
        self.offer(torch.cat([chosen, working[z.topk(min(room, len(z))).indices]]))
        return best, torch.zeros_like(start).index_copy_(0, working, z)

    def enumerable(self, size: int, room: int) -> bool:
        return size <= _LARGEST_LEAF and self.problem.groups * math.comb(size, min(room, size // 2)) <= _ENUMERABLE

    def suits_tree(self, chosen: Tensor, free: Tensor, bound: float) -> bool:
        room, size = self.rules.k - len(chosen), len(free)
        # One node must not outlast a time limit by much.
        if self.problem.groups * size**2 > _NODE_NUMBERS:
            return False
        if size <= room or room == 0:
            return size <= _LARGEST_LEAF
        if self.enumerable(size, room) or (room <= elimination.LEAF_ROOM and size <= _LARGEST_LEAF):
            return True
        if size > _LARGEST_TREE or self.late():
            return False
        # The tree's bounds begin at the fit of all the columns.
        everything = self.problem.value(torch.cat([chosen, free]))
        few = math.comb(size, room) <= 1000 * _ENUMERABLE
        return (few or everything > bound / 2) and self.cutoff - everything < 10 * (self.cutoff - bound)

    def grow_tree(self) -> None:
        """Expands a step's worth of nodes, in batches of one kind and about one size."""
        problem, pool = self.problem, self.tree
        order = (pool.room if self.crowded(pool) else pool.bound).argsort(stable=True)
        head = pool.take(order[: _STEP_NUMBERS // 256])
        sizes, leaves = head.free.sum(1), head.room <= elimination.LEAF_ROOM
        costs = problem.groups * (sizes + self.rules.k - head.room + 2) ** 2 * torch.where(leaves, 1, 6)
        count = max(int((costs.cumsum(0) <= _STEP_NUMBERS).sum()), 1)
        kinds = 2 * ((sizes[:count] + 4).log() * 6).long() + leaves[:count]
        children = []
        for kind in kinds.unique().tolist():
            members = (kinds == kind).nonzero()[:, 0]
            numbers = problem.groups * (int(sizes[members].max()) + self.rules.k + 2) ** 2
            for batch in map(head.take, members.split(max(_BATCH_NUMBERS // numbers, 1))):
                if kind % 2:
                    self.consider(elimination.close(problem, self.rules, batch))
                    continue
                found, born, least = elimination.branch(problem, self.rules, batch, self.cutoff)
                self.settled = min(self.settled, least.item())
                self.consider(found)
                children.append(born)
        self.tree = pool.take(order[count:]).join(*children)
