"""Hands open nodes to the compiled search, on every thread of every process, and takes back what is still open."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.processes import Processes
from torchopt_lab.subset.elimination import Best, Open, Stack, Tables, search
from torchopt_lab.subset.nodes import Nodes
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.ranking import PRUNING_FRACTION, Ranking
from torchopt_lab.subset.rules import Rules

_FIRST_STEP, _STEP_GROWTH, _LONGEST_STEP = 2e7, 1.3, 4e8
"""A thread's work in a step, in nanoseconds. After each the processes talk, and a checkpoint may be made."""
_FIRST_ROUND, _ROUNDS = 3e5, 8
"""Between the rounds of a step the threads share out their nodes again, and what they have found."""
_DEALT_NODES, _LEFT_NODES = 256, 512
_STACK_NUMBERS = 10**8
"""For all the threads. Below the last level that fits, nodes go back to the pool."""
_WHOLE_NUMBERS = 2**22
"""A table of all the columns is made at once if it is this small."""


class Outcome(NamedTuple):
    left: Nodes
    found: list[tuple[int, ...]]
    closed_bound: float


class Tree:
    """It keeps the Gram matrices of some of the groups on the host."""

    def __init__(self, problem: Problem, rules: Rules, processes: Processes) -> None:
        self.problem, self.rules, self.processes = problem, rules, processes
        self._groups = np.zeros(0, np.int64)
        self._tables: Tables | None = None

    def search(self, nodes: Nodes, ranking: Ranking, budget: Budget, steps: int) -> Outcome:
        """A step's worth of `nodes`, from the first on."""
        processes, rules, roles = self.processes, self.rules, nodes.take(slice(_DEALT_NODES)).roles()
        tables = self._covering(roles[0] > 0)
        inside = roles[:, self._groups]
        dealt = np.flatnonzero(np.count_nonzero(inside, 1) == np.count_nonzero(roles, 1))
        own = dealt[processes.rank :: processes.size]
        left = Open(inside[own], nodes.bound.cpu().numpy()[own], np.zeros(len(own), np.int64))
        work = min(_FIRST_STEP * _STEP_GROWTH ** min(steps - 1, 100), _LONGEST_STEP)
        quota, done, worst, closed = _FIRST_ROUND if steps == 1 else work / _ROUNDS, 0.0, ranking.worst, math.inf
        found, negligible = Ranking(ranking.wanted), np.array([self.problem.negligible])
        while len(left.bounds) and done < work and (not done or budget.remaining > 0):
            threads, levels = _threads_and_levels(tables, rules.k, len(left.bounds))
            bests = [Best.below(worst, 1, ranking.wanted, rules.k) for _ in range(threads)]
            order = left.bounds.argsort(kind="stable")
            shares = [Open(*(part[order[thread::threads]] for part in left)) for thread in range(threads)]
            left = run(tables, shares, bests, levels, rules.least_size, budget.tol, negligible, quota)
            for best in bests:
                for value, row in zip(best.values[0].tolist(), best.supports[0], strict=True):
                    if row[-1] >= 0:
                        found = found.offered(value, tuple(sorted(self._groups[row[: row[-1]]].tolist())))
                closed = min(closed, best.closed[0])
            worst, done, quota = min(worst, found.worst), done + quota, min(2 * quota, work / _ROUNDS)
        closed = min(closed, worst)
        lefts, founds, bounds = zip(*processes.gather((left, found, float(closed))), strict=True)
        left = Open(*map(np.concatenate, zip(*lefts, strict=True)))
        whole = np.zeros((len(left.bounds), rules.groups.count), np.int8)
        whole[:, self._groups] = left.roles
        rest = nodes.take(torch.from_numpy(np.delete(np.arange(nodes.count), dealt)).to(nodes.bound.device))
        returned = Nodes.of_roles(whole, left.bounds, rules.k, nodes.bound.device)
        return Outcome(rest.join(returned), [support for own in founds for _, support in own.entries], min(bounds))

    def _covering(self, needed: np.ndarray) -> Tables:
        problem, rules = self.problem, self.rules
        if self._tables is not None and needed[self._groups].sum() == needed.sum():
            return self._tables
        is_small = problem.n_regressions * problem.width**2 <= _WHOLE_NUMBERS
        self._groups, self._tables = np.flatnonzero(needed | is_small), None
        groups = torch.from_numpy(self._groups).to(problem.device)
        columns = rules.groups.columns(groups)
        index = problem.with_target(columns)[None]
        parts = [problem.system(grams, index)[0].cpu().numpy() for grams in problem.batches(index.numel() ** 2)]
        if problem.is_sharded:
            parts = [part for own in self.processes.gather(parts) for part in own]
        grams = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self._tables = tables_of(torch.from_numpy(grams)[None], problem.ridge[columns][None], rules, groups)
        return self._tables


def tables_of(grams: Tensor, ridge: Tensor, rules: Rules, groups: Tensor) -> Tables:
    edges = torch.nn.functional.pad(rules.groups.sizes[groups].cumsum(0), (1, 0))
    parts = grams, ridge, edges, rules.coefficients[groups], rules.rhs
    return Tables(*(np.ascontiguousarray(part.cpu().numpy()) for part in parts))


def run(
    tables: Tables,
    shares: list[Open],
    bests: list[Best],
    levels: int,
    least_size: int,
    tol: float,
    negligible: np.ndarray,
    quota: float,
) -> Open:
    """Each share on a thread of its own. Returns the nodes that are still open."""
    sizes, k = np.diff(tables.edges), bests[0].supports.shape[2] - 1
    tol, calls, lefts = PRUNING_FRACTION * min(tol, 1.0), [], []
    for share, best in zip(shares, bests, strict=True):
        # Each problem may leave a node on every level.
        lefts.append(Open.empty(_LEFT_NODES + levels * (len(negligible) + 1), len(sizes)))
        stack = Stack.empty(tables, levels, int(((share.roles > 0) @ sizes).max(initial=1)), k)
        calls.append((tables, share, lefts[-1], stack, best, least_size, tol, tol * negligible, float(quota)))
    parts = [
        [np.concatenate([given[taken:], written[:kept]]) for given, written in zip(share, left, strict=True)]
        for share, left, (taken, kept) in zip(shares, lefts, search.on_threads(calls), strict=True)
    ]
    return Open(*map(np.concatenate, zip(*parts, strict=True)))


def _threads_and_levels(tables: Tables, k: int, count: int) -> tuple[int, int]:
    nodes = _STACK_NUMBERS // math.prod(tables.grams.shape[1:])
    threads = max(min(torch.get_num_threads(), count, nodes // 2), 1)
    return threads, max(min(k + 1, nodes // threads), 2)
