"""The compiled part of dual coordinate descent: rounds of sweeps over one problem's rows. See `dual_descent.py`.

A matrix is (starts, cols, values). Row i has the values from starts[i] to starts[i + 1], in the columns that `cols`
names there. A dense matrix has no `cols`.
"""

import numpy as np

from torchopt_lab.core.compiled import Kernel, inner, prefetch

Array = np.ndarray
Matrix = tuple[Array, Array, Array]

OBJECTIVE, BOUND, INTERCEPT, WORK = range(4)
"""The places in a problem's `progress`."""
_ONE = np.uint64(1)
_ROW_WORK = 8
"""Visiting a row costs about as much as this many of its entries."""

_GAP_REDUCTION, _GAP_IN_TOL = 0.03, 0.5
"""A round sweeps until it expects the gap to have fallen by the first factor, or to this part of the tolerance."""
_ROUND_IN_PASSES = 6
"""But it ends after the work of this many passes over all rows, since rows that were set aside may be due."""
_RELAXATION = 1.2
"""Each move overshoots by this factor, as in successive over-relaxation."""
_SETTLED = 0.15
"""A row at a bound is set aside if its slack passes this part of the last sweep's worst violation."""
_NEAR = 0.2
"""From a known point, the first round leaves out the rows that lie further than this beyond its margin."""
_AVERAGED = 4
"""The k-th iterate of a round gets this over k as its weight in their average, which is far nearer the optimum."""
_CACHED_ROWS, _RUN = 2**14, 8
"""More rows than the first leave the cache, and are then visited so many in a row."""
_AHEAD = 6
"""Rows are fetched this many visits before their turn."""


@inner
def _product(left: Array, right: Array) -> float:
    total = 0.0
    for place in range(len(left)):
        total += left[place] * right[place]
    return total


@inner
def _dot(matrix: Matrix, row: int, vector: Array) -> float:
    starts, cols, values = matrix
    if not len(cols):
        return _product(values[starts[row] : starts[row + 1]], vector)
    entry, total = starts[row], 0.0
    # The second test keeps the loop from being vectorised, which only slows a short row.
    while entry < starts[row + 1] and total == total:
        total += values[entry] * vector[cols[entry]]
        entry += _ONE
    return total


@inner
def _add(matrix: Matrix, row: int, factor: float, vector: Array) -> None:
    starts, cols, values = matrix
    if len(cols):
        for entry in range(starts[row], starts[row + 1]):
            vector[cols[entry]] += factor * values[entry]
    else:
        own = values[starts[row] : starts[row + 1]]
        for place in range(len(own)):
            vector[place] += factor * own[place]


@Kernel
def squared_lengths(matrix: Matrix, last_rows: Array, lengths: Array) -> bool:
    """Fills in the rows' `lengths`, which are wrong if it returns true: some row then stores a column twice."""
    starts, cols, values = matrix
    repeats = False
    for row in range(len(lengths)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] ** 2
            if len(cols):
                repeats |= last_rows[cols[entry]] == row
                last_rows[cols[entry]] = row
        lengths[row] = total
    return repeats


@inner
def _combine(matrix: Matrix, signs: Array, duals: Array, scales: tuple[float, float], into: Array) -> None:
    """The sum of a_i y_i row_i, with the negative and the positive class's duals scaled."""
    for place in range(len(into)):
        into[place] = 0.0
    for row in range(len(duals)):
        if duals[row] > 0:
            _add(matrix, row, duals[row] * (scales[1] if signs[row] > 0 else -scales[0]), into)


@inner
def _class_totals(signs: Array, duals: Array) -> tuple[float, float]:
    negative = positive = 0.0
    for row in range(len(duals)):
        negative += duals[row] * (signs[row] < 0)
        positive += duals[row] * (signs[row] > 0)
    return negative, positive


@inner
def _bound(matrix: Matrix, signs: Array, duals: Array, has_intercept: bool, scratch: Array) -> float:
    """As `certificate.dual_bound`."""
    negative, positive = _class_totals(signs, duals)
    least = min(negative, positive)
    if has_intercept and least == 0:
        return 0.0
    scales = (least / negative, least / positive) if has_intercept else (1.0, 1.0)
    _combine(matrix, signs, duals, scales, scratch)
    linear, quadratic = scales[0] * negative + scales[1] * positive, _product(scratch, scratch)
    scale = linear / quadratic if linear < quadratic else 1.0
    return scale * (linear - scale * quadratic / 2)


@inner
def _shuffle(order: Array, count: int, state: int) -> int:
    """Fisher and Yates's, by a linear congruential generator with Knuth's constants. Long lists move in runs."""
    run = _RUN if count > _CACHED_ROWS else 1
    for last in range(count // run - 1, 0, -1):
        state = state * 6364136223846793005 + 1442695040888963407
        other = ((state >> 33) & 0x7FFFFFFF) * (last + 1) >> 31
        for step in range(run):
            here, there = last * run + step, other * run + step
            order[here], order[there] = order[there], order[here]
    return state


@inner
def _is_settled(dual: float, cost: float, slack: float, violation: float) -> bool:
    """Whether a row sits at a bound more firmly than any row has lately missed its optimality condition."""
    return ((dual == 0) & (slack < -violation)) | ((dual == cost) & (slack > violation))


@Kernel
def descend(
    matrix: Matrix,
    lengths: Array,
    signs: Array,
    costs: Array,
    duals: Array,
    best: Array,
    progress: Array,
    scratch: tuple[Array, Array, Array],
    penalty: float,
    tol: float,
    allowance: float,
    random_state: int,
) -> None:
    """Improves `duals`, the point `best` and `progress`, until the gap is `tol` or the `allowance` of work is spent.

    `penalty` is rho, or zero without an intercept.
    """
    starts, cols, values = matrix
    weight, average, order = scratch
    intercept, gap, violation, work = progress[INTERCEPT], progress[OBJECTIVE] - progress[BOUND], np.inf, 0.0
    one_pass, count, is_cold = float(len(values) + _ROW_WORK * len(duals)), 0, _product(best, best) == 0
    _combine(matrix, signs, duals, (1.0, 1.0), weight)
    negative, positive = _class_totals(signs, duals)
    excess = positive - negative
    for row in range(len(duals)):
        order[count] = row
        if costs[row] > 0:
            is_near = is_cold or duals[row] > 0 or signs[row] * (_dot(matrix, row, best) + best[-1]) < 1 + _NEAR
            count += is_near
    while True:
        wanted = max(_GAP_REDUCTION * gap, _GAP_IN_TOL * tol * progress[OBJECTIVE])
        round_end, averaged_at, iterates, bias, is_over = work + _ROUND_IN_PASSES * one_pass, work, 0, 0.0, False
        while not is_over:
            random_state = _shuffle(order, count, random_state)
            kept, worst, expected = 0, 0.0, 0.0
            for turn in range(count):
                if turn + 2 * _AHEAD < count:
                    later, soon = order[turn + 2 * _AHEAD], np.int64(starts[order[turn + _AHEAD]])
                    prefetch(starts, later), prefetch(lengths, later), prefetch(duals, later)
                    prefetch(signs, later), prefetch(costs, later)
                    prefetch(cols, soon), prefetch(cols, soon + 15)
                    prefetch(values, soon), prefetch(values, soon + 8), prefetch(values, soon + 16)
                row = order[turn]
                dual, cost, sign = duals[row], costs[row], signs[row]
                slack = 1 - sign * (_dot(matrix, row, weight) + intercept + penalty * excess)
                work += starts[row + 1] - starts[row] + _ROW_WORK
                order[kept] = row
                kept += not _is_settled(dual, cost, slack, violation)
                # This row's part of the duality gap.
                part = cost * max(slack, 0.0) - dual * slack
                if part > 0:
                    worst, expected = max(worst, abs(slack)), expected + part
                    duals[row] = min(max(dual + _RELAXATION * slack / (lengths[row] + penalty), 0.0), cost)
                    _add(matrix, row, sign * (duals[row] - dual), weight)
                    excess += sign * (duals[row] - dual)
            count, violation, intercept, work = kept, _SETTLED * worst, intercept + penalty * excess, work + _ROW_WORK
            is_over = not expected + abs(excess) * (penalty > 0) > wanted or work >= round_end or not count
            if is_over or work - averaged_at > len(weight):
                iterates, averaged_at = iterates + 1, work
                share = min(_AVERAGED / iterates, 1.0)
                bias += share * (intercept - bias)
                for place in range(len(weight)):
                    average[place] = share * weight[place] + (0.0 if share == 1 else (1 - share) * average[place])

        loss, count, dual_total = 0.0, 0, 0.0
        for row in range(len(duals)):
            if costs[row] > 0:
                slack = 1 - signs[row] * (_dot(matrix, row, average) + bias)
                loss, dual_total = loss + costs[row] * max(slack, 0.0), dual_total + duals[row]
                order[count] = row
                count += not _is_settled(duals[row], costs[row], slack, violation)
        objective = _product(average, average) / 2 + loss
        if objective < progress[OBJECTIVE]:
            progress[OBJECTIVE], best[len(average)] = objective, bias
            for place in range(len(average)):
                best[place] = average[place]
        # The Lagrangian tells when the bound, which takes a fresh sum over the rows, is worth finding.
        lagrangian, work = dual_total - _product(weight, weight) / 2 - intercept * excess, work + one_pass
        gap, enough = abs(objective - lagrangian), tol * progress[OBJECTIVE]
        if work > allowance or not progress[OBJECTIVE] - lagrangian > enough:
            bound = _bound(matrix, signs, duals, penalty > 0, average)
            if bound > progress[BOUND]:
                progress[BOUND] = bound
            if work > allowance or not progress[OBJECTIVE] - progress[BOUND] > enough:
                break
    progress[INTERCEPT] = intercept
    progress[WORK] += work
