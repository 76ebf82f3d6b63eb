"""Branch and bound for the logistic loss. Nodes wait on the host, and are fitted in batches on the device.

A node stands for the supports of k groups that hold its chosen ones, and otherwise only free ones. The fit of all its
columns bounds them. A node too wide to fit is bounded by a cut, which counts how few groups it may still take.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.finishing import relative_gap
from torchopt_lab.core.loop import Budget, Measure, off_the_clock
from torchopt_lab.core.result import Status
from torchopt_lab.core.state import checkpointed
from torchopt_lab.logistic import newton, swaps
from torchopt_lab.logistic.problem import Design
from torchopt_lab.subset.factor import inverse
from torchopt_lab.subset.nodes import CHOSEN, FREE
from torchopt_lab.subset.ranking import Entry, Ranking
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import Selection

_TRIALS, _RESTART_PERIOD = 32, 16
"""Swaps are brief at first, since an easy search finds the best support sooner. Half a period on they are thorough."""
_WIDEST_FITTED, _DEAREST_FIT = 400, 2e10
"""A node is fitted whole up to so many columns, and so many rows times their square."""
_STEP_WORK, _STEP_NODES = 3e9, 4096
"""In rows times the entries of the Hessians."""
_ROW_COST = 150
"""What else a row costs in a fit, in such entries."""
_POOL_NUMBERS = 2**23
"""A pool that holds more is searched depth first, which stops its growth."""
_MOST_PARTS, _PART_NUMBERS = 256, 2**21
_SIZE_CLASSES = 2
"""Nodes share a batch if the logarithms of their sizes, times this, round alike; or if the step is short."""
_MARGIN = 0.03
"""The model must expect a tail to pass the cutoff by this share of the node's own distance from it."""
_MODEL_DAMPING = 1e-8
_EXACT = 1e-9
"""A support whose own bound is this close to its fit needs no place among the closed bounds."""


@checkpointed()
class LogisticNodes(NamedTuple):
    roles: Tensor
    """(n, groups): `FREE`, `CHOSEN`, or 0 for left out."""
    starts: Tensor
    """(n, p + 2), in float32: weights from which to fit."""
    bounds: Tensor


class _Pool(NamedTuple):
    """The same on the host."""

    roles: np.ndarray
    starts: np.ndarray
    bounds: np.ndarray

    def take(self, which: np.ndarray) -> "_Pool":
        return _Pool(*(part[which] for part in self))


@checkpointed()
@dataclass(frozen=True)
class LogisticState:
    entries: tuple[Entry, ...]
    closed_bound: float
    """The least bound of the supports that are neither listed nor in an open node."""
    nodes: LogisticNodes
    steps: int

    @property
    def least_bound(self) -> float:
        return min(self.closed_bound, self.nodes.bounds.min().item() if len(self.nodes.bounds) else math.inf)


class LogisticSearch:
    def __init__(self, design: Design, rules: Rules, start: Tensor | None, seed: int, wanted: int) -> None:
        self.design, self.rules, self.seed, self.wanted = design, rules, seed, wanted
        self.first = start if start is not None and rules.allow(start) else rules.forced
        self.owners, self.sizes = rules.groups.of_column.cpu().numpy(), rules.groups.sizes.cpu().numpy()
        self.in_order = self.owners.argsort(kind="stable")

    def start(self) -> LogisticState:
        roles = (FREE * self.rules.free.to(torch.int8)).index_fill_(0, self.rules.forced, CHOSEN)
        zeros = torch.zeros_like(self.design.penalty)
        return LogisticState((), math.inf, LogisticNodes(roles[None], zeros[None].float(), zeros[:1]), 0)

    def step(self, state: LogisticState, budget: Budget) -> LogisticState:
        return _Step(self, state, budget).advanced()

    def measure(self, state: LogisticState) -> Measure:
        """The error is the gap, and 0 once no node is open."""
        worst, objective = Ranking(self.wanted, state.entries).worst, state.entries[0][0]
        gap = math.inf if worst == math.inf else relative_gap(worst, state.least_bound, self.design.negligible)
        error = gap if len(state.nodes.bounds) else 0.0
        return Measure(*self.design.penalty.new_tensor([objective, error, min(state.least_bound, objective)]))

    def finish(self, state: LogisticState, budget: Budget) -> Selection:
        return self.ranked(state)[0]

    def ranked(self, state: LogisticState) -> list[Selection]:
        """Each bound holds for the supports other than those before it."""
        status, found = Status.LIMIT if len(state.nodes.bounds) else Status.CONVERGED, []
        for value, groups in state.entries:
            support = self.rules.groups.columns(self.rules.forced.new_tensor(groups)).sort().values
            found.append(
                Selection(
                    support,
                    min(state.least_bound, max(value - _EXACT * max(value, self.design.negligible), 0.0)),
                    status,
                )
            )
        return found


class _Step:
    def __init__(self, search: LogisticSearch, state: LogisticState, budget: Budget) -> None:
        self.search, self.design, self.rules, self.budget = search, search.design, search.rules, budget
        self.ranking, self.closed_bound = Ranking(search.wanted, state.entries), state.closed_bound
        self.pool, self.steps = _Pool(*(part.cpu().numpy() for part in state.nodes)), state.steps + 1
        self.children: list[_Pool] = []

    @property
    def cutoff(self) -> float:
        return self.ranking.cutoff(self.budget.tol, self.design.negligible)

    def out_of_time(self) -> bool:
        return self.design.rows.processes.any(self.budget.remaining == 0)

    def advanced(self) -> LogisticState:
        if self.steps == 1:
            self.begin()
        elif self.steps % _RESTART_PERIOD == _RESTART_PERIOD // 2:
            incumbent = swaps.fitted(
                self.design, self.rules, [self.rules.forced.new_tensor(self.ranking.entries[0][1])]
            )
            generator = randomness.stream(self.search.seed, self.steps) if self.steps > _RESTART_PERIOD else None
            self.offer(swaps.improve(self.design, self.rules, incumbent, _TRIALS, self.out_of_time, generator)[0])
        if len((pool := self.pruned(self.pool)).bounds) and not self.out_of_time():
            pool = self.expand(pool)
        pool = self.pruned(_Pool(*map(np.concatenate, zip(pool, *self.children, strict=True))))
        nodes = LogisticNodes(*map(torch.from_numpy, pool))
        return LogisticState(self.ranking.entries, self.closed_bound, nodes, self.steps)

    def begin(self) -> None:
        """Swaps find an incumbent. Under a strong ridge the cut at its fit proves it."""
        design, rules = self.design, self.rules
        found = swaps.fitted(design, rules, [self.search.first])
        self.offer(found := swaps.improve(design, rules, found, 0, self.out_of_time, is_brief=True)[0])
        starts = np.zeros_like(self.pool.starts)
        starts[0, found.columns.cpu().numpy()] = found.weights.cpu().numpy()
        self.pool = _Pool(self.pool.roles, starts, np.fmax(self.cut_bounds(self.pool.roles, found), 0.0))

    def offer(self, found: swaps.Fitted) -> None:
        if self.search.wanted > 1 and len(found.groups) < self.rules.k:
            found = swaps.fitted(self.design, self.rules, [self.rules.filled(found.groups)], found)
        self.ranking = self.ranking.offered(*found.entry)

    def pruned(self, pool: _Pool) -> _Pool:
        is_closed = pool.bounds >= self.cutoff
        self.closed_bound = min(self.closed_bound, float(pool.bounds[is_closed].min(initial=math.inf)))
        return pool.take(~is_closed) if is_closed.any() else pool

    def expand(self, pool: _Pool) -> _Pool:
        """A step's worth of the most promising nodes. Returns the others."""
        rows, depths = self.design.rows.total, np.count_nonzero(pool.roles == CHOSEN, 1)
        order = (-depths if pool.starts.size > _POOL_NUMBERS else pool.bounds).argsort(kind="stable")
        head = pool.take(order[:_STEP_NODES])
        sizes, is_leaf = (head.roles > 0) @ self.search.sizes + 1, ~(head.roles == FREE).any(1)
        is_wide = ((sizes > _WIDEST_FITTED) | (rows * sizes**2.0 > _DEAREST_FIT)) & ~is_leaf
        costs = np.where(is_wide, _STEP_WORK / 8, (rows + sizes) * (sizes**2.0 + _ROW_COST))
        count = max(int((costs.cumsum() <= _STEP_WORK).sum()), 1)
        classes = (_SIZE_CLASSES * np.log(sizes)).astype(int) * (costs[:count].sum() > _STEP_WORK / 20)
        kinds = np.where(is_wide, -1, 2 * classes + is_leaf)[:count]
        # Leaves first, since a better incumbent spares work on the others.
        for kind in sorted(set(kinds.tolist()), key=lambda kind: (kind % 2 == 0, kind)):
            nodes = head.take(np.flatnonzero(kinds == kind))
            if kind >= 0:
                self.fit(nodes, are_leaves=kind % 2 == 1)
            for place in range(len(nodes.bounds) * (kind < 0)):
                self.split_wide(_Pool(*(part[place] for part in nodes)))
        return pool.take(order[count:])

    def fit(self, nodes: _Pool, *, are_leaves: bool) -> None:
        design, search, device = self.design, self.search, self.design.device
        owners, places = np.nonzero(nodes.roles[:, search.owners[search.in_order]])
        counts = np.bincount(owners, minlength=len(nodes.bounds))
        index = np.full((len(counts), counts.max() + 1), design.width + 1)
        index[owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]] = search.in_order[places]
        index[np.arange(len(counts)), counts] = design.width
        starts = torch.from_numpy(np.take_along_axis(nodes.starts, index, 1)).to(device, torch.float64)
        is_exact = torch.full((len(counts),), are_leaves, device=device)
        # A leaf is fitted to the end whatever the time, since it may be the answer.
        late = (lambda: False) if are_leaves else self.out_of_time
        fits = newton.fit(
            design, torch.from_numpy(index).to(device), starts, self.cutoff, is_exact=is_exact, out_of_time=late
        )
        nodes = nodes._replace(bounds=np.maximum(nodes.bounds, fits.bounds.cpu().numpy()))
        is_open = nodes.bounds < self.cutoff
        self.children.append(nodes.take(~is_open))
        if are_leaves:
            for roles, value, bound in zip(
                nodes.roles[is_open],
                fits.values.cpu().numpy()[is_open].tolist(),
                nodes.bounds[is_open].tolist(),
                strict=True,
            ):
                self.ranking = self.ranking.offered(value, tuple(np.flatnonzero(roles).tolist()))
                if relative_gap(value, bound, design.negligible) > _EXACT:
                    self.closed_bound = min(self.closed_bound, bound)
        elif is_open.any():
            kept = torch.from_numpy(is_open).to(device)
            self.branch(nodes.take(is_open), index[is_open], newton.Fits(*(part[kept] for part in fits)))

    def branch(self, nodes: _Pool, index: np.ndarray, fits: newton.Fits) -> None:
        with off_the_clock():
            from torchopt_lab.logistic import branching

        k, width, (count, n_groups), hessians = self.rules.k, self.design.width, nodes.roles.shape, fits.hessians
        hessians.diagonal(0, 1, 2).mul_(1 + _MODEL_DAMPING).add_(_MODEL_DAMPING**2 * self.design.total)
        inverses = inverse(hessians[None])[0].nan_to_num_(0.0, 0.0, 0.0)
        own = (np.ascontiguousarray(part.cpu().numpy()) for part in (fits.weights, fits.predicted, hessians, inverses))
        models = branching.Models(nodes.roles, index, np.append(self.search.owners, [-1, -1])[index], *own)
        most = max(min(_MOST_PARTS, _PART_NUMBERS // (count * width)), 1)
        room = count * (most + k + 2)
        parts = branching.Parts(
            np.empty((room, n_groups), np.int8), np.zeros((room, width + 2), np.float32), np.empty(room, np.int64)
        )
        stack = branching.Stack.empty(k, index.shape[1], n_groups)
        made = branching.branch(models, parts, stack, k, float(self.cutoff), _MARGIN, most)
        starts = np.nan_to_num(parts.starts[:made], nan=0.0, posinf=0.0, neginf=0.0)
        self.children.append(_Pool(parts.roles[:made], starts, nodes.bounds[parts.parents[:made]]))

    def cut_bounds(self, roles: np.ndarray, found: swaps.Fitted) -> np.ndarray:
        """The nodes' bounds from the cut at a fit."""
        cut = newton.cut(self.design, found.columns, found.weights)
        charges = self.rules.groups.totals(cut.charges).cpu().numpy()
        order = (-charges).argsort()
        is_chosen, is_free = roles[:, order] == CHOSEN, roles[:, order] == FREE
        is_taken = is_chosen | (is_free & (is_free.cumsum(1) <= self.rules.k - is_chosen.sum(1, keepdims=True)))
        return cut.intercept.item() - np.where(is_taken, charges[order], 0.0).sum(1)

    def split_wide(self, node: _Pool) -> None:
        """By the groups that pull hardest on the fit of the chosen ones."""
        design, rules, roles = self.design, self.rules, node.roles
        chosen, free = (np.flatnonzero(roles == role) for role in (CHOSEN, FREE))
        room, found = rules.k - len(chosen), swaps.fitted(design, rules, [rules.forced.new_tensor(chosen)])
        pulls = rules.groups.totals(newton.cut(design, found.columns, found.weights).pulls).cpu().numpy()
        free = free[(-pulls[free]).argsort(kind="stable")]
        self.offer(
            found := swaps.fitted(design, rules, [rules.forced.new_tensor(np.append(chosen, free[:room]))], found)
        )
        if room == 0 or len(free) <= room:
            leaf = np.where(np.isin(np.arange(len(roles)), found.entry[1]), CHOSEN, 0).astype(np.int8)
            return self.children.append(_Pool(leaf[None], node.starts[None], node.bounds[None]))
        count = min(len(free) - room + 1, _MOST_PARTS, max(_PART_NUMBERS // design.width, 1))
        children, starts = np.tile(roles, (count + 1, 1)), np.zeros((count + 1, design.width + 2), np.float32)
        children[:, free[:count]] = FREE * np.triu(np.ones((count + 1, count), np.int8))
        children[np.arange(count), free[:count]] = CHOSEN
        if room == 1:
            children[:-1] *= children[:-1] == CHOSEN
        children = children[np.count_nonzero(children, 1) >= rules.k]
        starts[:, found.columns.cpu().numpy()] = found.weights.cpu().numpy()
        bounds = np.fmax(node.bounds, self.cut_bounds(children, found))
        self.children.append(_Pool(children, starts[: len(children)], bounds))
