"""Newton's method on many sets of columns at once, with a lower bound from each step.

For any a in [0, 1]^n whose two classes balance, and v = Z'(s a), every w costs at least

    sum_i s_i H(a_i) - sum_j v_j^2 / (4 penalty_j)    over the columns j that w uses,

where H is the binary entropy. The a of a step is each row's chance of the wrong label, moved to first order along the
step. Then v = 2 penalty w at the step's end, so the bound is close long before the fit is, and needs no ridge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.reduce import together
from torchopt_lab.logistic.problem import Design

_MOST_STEPS = 200
_ROUGH_STEPS, _LEAST_ROUGH = 3, 12
"""The first so many Hessians of so many columns may be in single precision."""
_DAMPING = 2
"""In roundings for each column, of the Hessian's diagonal, which dependent columns would leave singular."""
_NOISE = 1e-13
"""Of the total weight: so much of v is rounding."""
_CONVERGED = 1e-11
"""Of f: the square of the Newton decrement at which a fit is exact."""
_WORST_START = 1.001
"""Times the loss of zero weights. A worse start is drawn towards them."""
_NEAR = 0.15
"""A node is ready to branch once what a step gains is this share of its distance below the cutoff."""
_CHUNK_CELLS, _LEAST_CHUNK, _GATHERED_CELLS = 2**18, 12, 2**18
_LEAST_HEIGHT, _NEARLY_ALL = 256, 0.75
_GATHERING_COST = 5
"""How much dearer a product of two columns is to form than to read."""
_LARGEST_HOLD = 2**24


class Fits(NamedTuple):
    """For each set of columns."""

    weights: Tensor
    """At the end of the last step."""
    values: Tensor
    """f at its start."""
    predicted: Tensor
    """f at its end, by the quadratic model."""
    bounds: Tensor
    hessians: Tensor
    steps: Tensor


def fit(
    design: Design,
    index: Tensor,
    start: Tensor,
    cutoff: float = math.inf,
    *,
    is_exact: Tensor | None = None,
    out_of_time: Callable[[], bool] = lambda: False,
) -> Fits:
    """Fits the padded columns `index` (B, m), each until it has converged or its bound has reached `cutoff`.

    Those that are not `is_exact` also stop once they are clearly below it.
    """
    count, size = index.shape
    weights, active = start.clone(), torch.arange(count, device=index.device)
    values, bounds = start.new_full((count,), _WORST_START * design.null_loss), start.new_zeros(count)
    fits = Fits(weights, values, values.clone(), bounds, start.new_zeros(count, size, size), start.clone())
    height = max(min(_LEAST_CHUNK, _LARGEST_HOLD // design.rows.total), _CHUNK_CELLS // design.rows.total, 1)
    for number in range(_MOST_STEPS):
        dtype = design.rough_dtype if number < _ROUGH_STEPS and size > _LEAST_ROUGH else torch.float64
        parts = [_step(design, index[own], weights[own], dtype) for own in active.split(height)]
        new = parts[0] if len(parts) == 1 else Fits(*map(torch.cat, zip(*parts, strict=True)))
        bounds[active] = bounds[active].fmax(new.bounds)
        # A step that went too far is halved.
        is_better = new.values <= values[active] * (1 + _CONVERGED)
        better, worse = active[is_better], active[~is_better]
        for whole, own in zip(fits, new, strict=True):
            if whole is not bounds:
                whole.index_copy_(0, better, own[is_better] if len(worse) else own)
        fits.steps[worse] /= 2
        weights[worse] -= fits.steps[worse]
        gain = new.values - new.predicted
        is_done = gain <= _CONVERGED / 2 * new.values.clamp(min=design.negligible)
        if is_exact is not None and cutoff < math.inf:
            is_done |= ~is_exact[active] & (gain < _NEAR * (cutoff - new.predicted))
        active = active[~(is_done & is_better) & (bounds[active] < cutoff)]
        if not len(active) or (number and out_of_time()):
            break
    return fits


def _step(design: Design, index: Tensor, weights: Tensor, dtype: torch.dtype) -> Fits:
    pad, size, shares = design.width + 1, index.shape[1], design.weights
    used = index.unique()
    if 2 * len(used) > pad and design.is_dense:
        used, places = torch.arange(pad + 1, device=index.device), index
    else:
        places = torch.searchsorted(used, index)
    table, penalty = design.columns(used), design.penalty[index]

    def margins_of(own: Tensor) -> Tensor:
        return own.new_zeros(len(own), len(used)).scatter_add_(1, places, own) @ table

    def weighted(own: Tensor) -> Tensor:
        return own * shares if design.is_weighted else own

    margins = margins_of(weights)
    wrong = margins.neg().sigmoid_()
    curvature = torch.addcmul(wrong, wrong, wrong, value=-1)
    sums = -torch.nn.functional.logsigmoid(margins) @ shares, (weighted(wrong) @ table.T).gather(1, places)
    loss, pull, hessians = together(
        design.reduce, *sums, _hessians(design, table, places, index, weighted(curvature).to(dtype)).double()
    )
    values, descent = loss + (penalty * weights.square()).sum(1), pull - 2 * penalty * weights
    hessians.diagonal(0, 1, 2).mul_(1 + size * _DAMPING * torch.finfo(dtype).eps).add_(
        2 * penalty + 1e-30 * design.total
    )
    root, broken = torch.linalg.cholesky_ex(hessians)
    half = torch.linalg.solve_triangular(root, descent[..., None], upper=False)
    steps = torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
    steps = steps.where(broken[:, None] == 0, descent / hessians.diagonal(0, 1, 2) / size)
    dual = design.balanced(wrong.addcmul_(curvature, margins_of(steps), value=-1).clamp_(0, 1))
    entropy, overlaps = together(design.reduce, _entropy(dual) @ shares, (weighted(dual) @ table.T).gather(1, places))
    ends = weights + steps
    charges = _charges(design, overlaps, penalty).masked_fill_(index == design.width, 0.0)
    bounds = entropy - charges.sum(1) - _NOISE * design.total * ends.abs().sum(1)
    return Fits(ends, values, values - (descent * steps).sum(1) / 2, bounds, hessians, steps)


class Cut(NamedTuple):
    """f is at least `intercept` less the `charges` of the columns in use. `pulls` ranks the columns at any ridge."""

    intercept: Tensor
    charges: Tensor
    pulls: Tensor


def cut(design: Design, index: Tensor, weights: Tensor) -> Cut:
    """The bound at one fit."""
    index, order = index.sort()
    dual = design.balanced((weights[order] @ design.columns(index)).neg().sigmoid_()[None])[0]
    overlaps, penalty = design.overlaps(dual * design.weights), design.penalty[: design.width]
    entropy = design.reduce(_entropy(dual) @ design.weights) - _NOISE * design.total * weights.abs().sum()
    return Cut(entropy, _charges(design, overlaps, penalty), overlaps.square() / (penalty + design.total / 10))


def _entropy(shares: Tensor) -> Tensor:
    tiny, others = torch.finfo(shares.dtype).tiny, 1 - shares
    return shares.clamp(min=tiny).log_().mul_(shares).addcmul_(others, others.clamp(min=tiny).log_()).neg_()


def _charges(design: Design, overlaps: Tensor, penalty: Tensor) -> Tensor:
    excess = (overlaps.abs() - _NOISE * design.total).clamp_(min=0)
    return (excess.square() / (4 * penalty)).masked_fill_(excess == 0, 0.0)


def _hessians(design: Design, table: Tensor, places: Tensor, index: Tensor, curvature: Tensor) -> Tensor:
    count, size = index.shape
    is_cheaper = count >= _LEAST_CHUNK and _GATHERING_COST * size**2 > design.width**2 / 2
    if is_cheaper and curvature.dtype == design.rough_dtype and design.products is not None:
        products, pairs = design.products
        own_pairs = pairs.flatten().index_select(0, (index[:, None] + len(pairs) * index[..., None]).flatten())
        return (curvature @ products.T).gather(1, own_pairs.view(count, -1)).view(count, size, size)
    roots, hessians = curvature.sqrt(), curvature.new_zeros(count, size, size)
    if _NEARLY_ALL * len(table) < size and design.count * size > _GATHERED_CELLS:
        return _of_all_columns(table, roots)[
            torch.arange(count, device=index.device)[:, None, None], places[..., None], places[:, None]
        ]
    height = max(_GATHERED_CELLS // (size * min(count, 2)), _LEAST_HEIGHT)
    at_once = max(_GATHERED_CELLS // (size * min(max(design.count, 1), height)), 1)
    for first in range(0, count, at_once):
        own = slice(first, first + at_once)
        for start in range(0, design.count, height):
            rows = slice(start, start + height)
            part = table[:, rows].index_select(0, places[own].flatten()).to(roots.dtype).unflatten(0, (-1, size))
            part *= roots[own, None, rows]
            hessians[own].baddbmm_(part, part.mT)
    return hessians


def _of_all_columns(table: Tensor, roots: Tensor) -> Tensor:
    """For many rows. Each chunk of them is read once, and serves all the sets while it is in the cache."""
    size, height = len(table), max(_GATHERED_CELLS // 2 // len(table), _LEAST_HEIGHT)
    hessians = roots.new_zeros(len(roots), size, size)
    for rows, own in zip(table.split(height, 1), roots.split(height, 1), strict=True):
        part = rows.to(roots.dtype) * own[:, None]
        hessians.baddbmm_(part, part.mT)
    return hessians
