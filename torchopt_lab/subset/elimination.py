"""The elimination tree, compiled: a depth-first search that bounds supports on correlated columns.

A node's free groups of columns are ordered from the least to the most useful. Every support lies in the prefix that
ends at its last member, so the fit of that whole prefix bounds it. With chosen columns C, and R'R the Schur complement
of the free ones given C,

    f(C + the first t columns) = f(C) - sum_{i <= t} z_i^2,    z = R^-T c.

Child t chooses group t and leaves those before it free. Work is counted in rough nanoseconds, and not by a clock, so
that a search repeats exactly.
"""

from typing import NamedTuple

import numpy as np

from torchopt_lab.core.compiled import NO, ZERO, Kernel, apart, inner
from torchopt_lab.subset import node_algebra as algebra
from torchopt_lab.subset.node_algebra import EDGE, GROUP, SQUARE
from torchopt_lab.subset.nodes import CHOSEN, FREE, LARGEST_FACTORED

_LEAST_ROOM, _LEAST_SURVIVORS = 5, 6
"""A smaller subtree does not repay a new order."""


class Tables(NamedTuple):
    """B problems of G regressions each. Their q columns stand group by group, and y is last."""

    grams: np.ndarray
    """(B, G, q + 1, q + 1), with the ridge."""
    ridge: np.ndarray
    """(B, q)."""
    edges: np.ndarray
    """Where each group's columns begin, and the last one's end."""
    coefficients: np.ndarray
    """(groups, L) of the linear constraints."""
    rhs: np.ndarray


class Open(NamedTuple):
    roles: np.ndarray
    """(nodes, groups): `FREE`, `CHOSEN`, or 0 for left out."""
    bounds: np.ndarray
    problems: np.ndarray

    @classmethod
    def empty(cls, count: int, n_groups: int) -> "Open":
        return cls(np.empty((count, n_groups), np.int8), np.empty(count), np.empty(count, np.int64))


class Stack(NamedTuple):
    """A node for each level, and room to work in."""

    nodes: np.ndarray
    labels: np.ndarray
    bounds: np.ndarray
    slack: np.ndarray
    waiting: np.ndarray
    """How many groups are still to be tried, and whether the node has its R."""
    scratch: np.ndarray
    scores: np.ndarray
    spare: np.ndarray
    path: np.ndarray

    @classmethod
    def empty(cls, tables: Tables, levels: int, width: int, k: int) -> "Stack":
        n_regressions, side = tables.grams.shape[1], width + 1
        return cls(
            apart((levels, n_regressions, SQUARE + width, width)),
            apart((levels, 2, side), np.int64),
            apart((levels, side)),
            apart((levels, len(tables.rhs))),
            apart((levels, 2), np.int64),
            apart((2, SQUARE + width, width)),
            apart((max(side, 2 * n_regressions),)),
            apart((3, side), np.int64),
            apart((k + 2,), np.int64),
        )


class Best(NamedTuple):
    """For each problem: the n least values in order, their supports, and the least bound of what was pruned."""

    values: np.ndarray
    supports: np.ndarray
    """(B, n, k + 1). The last number is a support's size, or -1 if none has been found."""
    closed: np.ndarray

    @classmethod
    def below(cls, worst: float, count: int, n: int, k: int) -> "Best":
        best = cls(apart((count, n)), apart((count, n, k + 1), np.int64), apart((count,)))
        best.values[:], best.supports[:], best.closed[:] = worst, -1, np.inf
        return best


@Kernel
def search(
    tables: Tables,
    given: Open,
    left: Open,
    stack: Stack,
    best: Best,
    least_size: int,
    tol: float,
    margins: np.ndarray,
    quota: float,
) -> tuple[int, int]:
    """Searches the `given` nodes in order, with `quota` of work for each problem.

    Returns how many it took, and how many it wrote to `left`: the parts of those that are still open. A bound prunes
    if it is within `tol` of the last best value, or within the problem's margin.
    """
    grams, ridge, edges, coefficients, rhs = tables
    nodes, labels, bounds, slack, waiting, scratch, scores, spare, path = stack
    k, deepest, is_single = best.supports.shape[2] - 1, len(nodes) - 1, len(edges) - 1 == ridge.shape[1]
    n_regressions, most_kept, kept, work = grams.shape[1], len(left.bounds) - deepest - 2, ZERO, 0.0
    for taken in range(len(given.bounds)):
        problem, known = given.problems[taken], given.bounds[taken]
        is_first = taken == 0 or problem != given.problems[taken - 1]
        work = 0.0 if is_first else work
        if work > quota or kept > most_kept:
            return taken, kept
        values, supports = best.values[problem], best.supports[problem]
        count, depth, total = _read(given.roles[taken], edges, labels[0], path, spare[0])
        size, bounds[0, 0] = labels[0, EDGE, count], 0.0
        for g in range(n_regressions):
            bounds[0, 0] += algebra.load(grams[problem, g], ridge[problem], spare[0], size, total, nodes[0, g])
        for rule in range(len(rhs)):
            slack[0, rule] = rhs[rule]
            for place in range(depth):
                slack[0, rule] -= coefficients[path[place], rule]
        work += n_regressions * total * total * (1 + (total - size) / 4)
        level, first, factored, is_new, limit = ZERO, ZERO, NO, True, np.inf

        while level >= 0:
            worst, node, own, place = values[len(values) - 1], nodes[level], labels[level], depth + level
            cutoff, room = min(worst * (1 - tol), worst - margins[problem]), k - place
            if is_new:
                is_new, fit = False, bounds[level, 0]
                if place >= least_size and fit < worst and _is_reachable(coefficients, slack[level], path, ZERO, ZERO):
                    _offer(values, supports, path, place, fit)
                if room == 0 or (is_single and room <= 2):
                    for a in range(first, count if room else 0):
                        work += n_regressions * (6 + (a / 4 if n_regressions == 1 else a))
                        if algebra.pair_gains(node, a, fit - values[len(values) - 1], scores):
                            _offer_pairs(
                                values,
                                supports,
                                path,
                                place,
                                least_size,
                                own[GROUP],
                                a,
                                fit,
                                scores,
                                coefficients,
                                slack[level],
                            )
                    level -= 1
                    continue
                size = own[EDGE, count]
                may_factor = size <= LARGEST_FACTORED and level < deepest
                for attempt in range(2):
                    if may_factor and not factored:
                        factored = True
                        for g in range(n_regressions):
                            factored = factored and algebra.factor(node[g], size)
                        work += n_regressions * size * size * (2 + size / 24)
                    algebra.set_bounds(node, own[EDGE], count, factored, bounds[level])
                    is_bushy = count > _LEAST_SURVIVORS and bounds[level, count + 1 - _LEAST_SURVIVORS] < cutoff
                    if attempt or not may_factor or not (level == 0 or (room >= _LEAST_ROOM and is_bushy)):
                        break
                    for g in range(n_regressions):
                        algebra.invert(node[g], size * factored, scratch[0])
                        for group in range(count):
                            start, end = own[EDGE, group], own[EDGE, group + 1]
                            score = algebra.usefulness(node[g], start, end, size * factored, scratch[0], scratch[1])
                            scores[group] = score + (scores[group] if g else 0.0)
                    algebra.reorder(node, own, count, scores, scratch[0], spare)
                    work += n_regressions * size * size * (4 + size / 24)
                    factored = NO
                waiting[level, 0], waiting[level, 1] = count, factored

            count, factored = waiting[level, 0], waiting[level, 1] > 0
            bound = bounds[level, count] if bounds[level, count] > known else known
            if count == 0 or place + count < least_size:
                level -= 1
            elif bound >= cutoff:
                best.closed[problem] = min(best.closed[problem], bound)
                level -= 1
            elif level == deepest or work > limit or kept > most_kept:
                _write(left.roles[kept], own[GROUP], count, path, place)
                left.bounds[kept], left.problems[kept] = bound, problem
                kept, level = kept + 1, level - 1
            else:
                # However dear its preparation was, the first node gets some work done.
                limit = min(limit, max(quota, work + quota / 4 * is_first))
                count -= 1
                waiting[level, 0], path[place], child = count, own[GROUP, count], nodes[level + 1]
                for rule in range(len(rhs)):
                    slack[level + 1, rule] = slack[level, rule] - coefficients[own[GROUP, count], rule]
                if len(rhs) and not _is_reachable(coefficients, slack[level + 1], own[GROUP], count, room - 1):
                    work += count
                    continue
                start, end, first, fit = own[EDGE, count], own[EDGE, count + 1], ZERO, bounds[level, 0]
                if is_single and room == 3 and factored:
                    first, bound = algebra.first_survivor(node, count, bounds[level], cutoff, scores)
                    best.closed[problem] = min(best.closed[problem], bound)
                factored = factored and room > (3 if is_single else 1)
                first = start if room == 1 else first
                for g in range(n_regressions):
                    for j in range(end - 1, start - 1, -1):
                        source = node[g] if j == end - 1 else child[g]
                        if factored:
                            algebra.rotate(source, child[g], j, scratch[0, 0])
                        fit -= algebra.eliminate(source, child[g], j, first)
                work += n_regressions * (end - start) * (40 + end * (1 + (end - first) / 6 + factored * (6 + end / 4)))
                level += 1
                for group in range(count + 1):
                    labels[level, GROUP, group], labels[level, EDGE, group] = own[GROUP, group], own[EDGE, group]
                bounds[level, 0], is_new = fit, True
    return len(given.bounds), kept


@inner
def _read(
    roles: np.ndarray, edges: np.ndarray, labels: np.ndarray, path: np.ndarray, columns: np.ndarray
) -> tuple[int, int, int]:
    """Lists the free columns and then the chosen. Returns the numbers of free groups, chosen groups and columns."""
    count = depth = total = 0
    for role in range(FREE, CHOSEN + 1):
        labels[EDGE, count] = total
        for group in range(len(roles)):
            if roles[group] != role:
                continue
            if role == FREE:
                labels[GROUP, count], labels[EDGE, count] = group, total
                count += 1
            else:
                path[depth] = group
                depth += 1
            for column in range(edges[group], edges[group + 1]):
                columns[total] = column
                total += 1
    return count, depth, total


@inner
def _write(roles: np.ndarray, free: np.ndarray, count: int, path: np.ndarray, depth: int) -> None:
    for group in range(len(roles)):
        roles[group] = 0
    for place in range(count):
        roles[free[place]] = FREE
    for place in range(depth):
        roles[path[place]] = CHOSEN


@inner
def _is_reachable(coefficients: np.ndarray, slack: np.ndarray, groups: np.ndarray, count: int, room: int) -> bool:
    """Whether each constraint, taken alone, might be met with `room` more of these groups."""
    for rule in range(len(slack)):
        least = total = 0.0
        for place in range(count if slack[rule] < 0 else 0):
            least = min(least, coefficients[groups[place], rule])
            total += min(0.0, coefficients[groups[place], rule])
        if max(total, room * least) > slack[rule]:
            return False
    return True


@inner
def _offer_pairs(
    values: np.ndarray,
    supports: np.ndarray,
    path: np.ndarray,
    depth: int,
    least_size: int,
    groups: np.ndarray,
    a: int,
    fit: float,
    gains: np.ndarray,
    coefficients: np.ndarray,
    slack: np.ndarray,
) -> None:
    """Column a with each before it, if there is room for two, and alone."""
    for b in range(a if depth + 2 == supports.shape[1] else 0, a + 1):
        size, value = depth + 1 + (b < a), fit - gains[b]
        if value < values[len(values) - 1] and size >= least_size:
            is_allowed, path[depth], path[depth + 1] = True, groups[a], groups[b]
            for rule in range(len(slack)):
                is_allowed &= coefficients[groups[a], rule] + (b < a) * coefficients[groups[b], rule] <= slack[rule]
            if is_allowed:
                _offer(values, supports, path, size, value)


@inner
def _offer(values: np.ndarray, supports: np.ndarray, path: np.ndarray, size: int, value: float) -> None:
    """`value` is below the last of `values`."""
    last, k = len(values) - 1, supports.shape[1] - 1
    for place in range(last):
        matches = 0
        for i in range(size if supports[place, k] == size else 0):
            for j in range(size):
                matches += supports[place, i] == path[j]
        if matches == supports[place, k] == size:
            return
    while last > 0 and values[last - 1] > value:
        values[last] = values[last - 1]
        for i in range(k + 1):
            supports[last, i] = supports[last - 1, i]
        last -= 1
    values[last], supports[last, k] = value, size
    for i in range(size):
        supports[last, i] = path[i]
