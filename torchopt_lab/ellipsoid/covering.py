"""From optimal weights to an ellipsoid that covers every point, rounding included."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, graded
from torchopt_lab.core.indexing import take_rows
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.result import Result
from torchopt_lab.ellipsoid import gradient
from torchopt_lab.ellipsoid.geometry import Ellipsoid
from torchopt_lab.ellipsoid.methods import Method
from torchopt_lab.ellipsoid.problem import Problem
from torchopt_lab.linalg.gram import information

_SINGLE_TOL = 1e-4
"""The gap that a float32 answer is allowed, since storing its shape changes its volume."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EllipsoidResult(Result[Ellipsoid]):
    """`objective` is -log det shape, and `gap` is exp((objective - bound) / d) - 1."""

    volume_gap: Tensor
    """The volume is at most 1 + this times the least possible."""
    weights: Tensor
    """(..., n): the dual solution. It adds up to 1, and is positive on the points that hold the ellipsoid in place."""
    degenerate: Tensor
    """Where the weights may not be unique, and the gradient is that of one side of a kink."""
    sample_size: Tensor | None = None
    outside: Tensor | None = None
    """How many points the sample's own ellipsoid left out, before it was stretched to cover them."""


def cover(X: Tensor, centered: bool, method: Method, budget: Budget, priority: Tensor | None) -> EllipsoidResult:
    """The least ellipsoid around each of X (B, n, d)."""
    size, dtype = X.shape[-1], working_dtype(X)
    with solving(X.device):
        problem = Problem(method.rows(X, lifted=not centered), covering=True)
        weighting, finished, history, sample = method.find(problem, budget, priority)
        degenerate = gradient.degenerate(problem.rows, weighting, budget.tol)
        highest, farthest = weighting.scores.max(1, keepdim=True)
        reach = problem.reach(highest[:, 0]).clamp(min=1)

    rows = replace(problem.rows, data=X)
    index, points, weights = gradient.support(rows, weighting)
    points, transform = points[..., -size:], rows.transform[:, -size:, -size:]
    if rows.origin is None:
        center = middle = points.new_zeros(len(X), 1, size)
    else:
        middle = weights.unsqueeze(1) @ points
        center = rows.origin + weights.unsqueeze(1) @ (take_rows(X, index) - rows.origin)
    spread = size * information(points - middle, weights)
    inverse = torch.linalg.inv_ex(spread).inverse
    if (short := reach > 1 + budget.tol).any():
        # Short of the optimum the farthest point sets the size, so it has a gradient too.
        offset = rows.take(farthest)[..., -size:] - middle
        reach = torch.where(short, (offset @ inverse @ offset.mT)[:, 0, 0], reach)
    shape = transform @ inverse @ transform.mT
    margin = _rounding_margin(center[:, 0].detach(), shape.detach(), dtype)
    stretch = reach * (1 + margin)
    shape = (shape + shape.mT) / (2 * stretch[:, None, None])

    objective = torch.linalg.slogdet(spread).logabsdet + rows.log_det + size * stretch.log()
    if not centered:
        objective = objective + 2 * rows.transform[:, 0, 0].log()
    gap, bound = stretch.detach() - 1, weighting.log_det + size * math.log(size)
    if dtype != torch.float64:
        # Rounding a thin ellipsoid's shape changes its volume.
        stored = -torch.linalg.slogdet(shape.detach().to(dtype).double()).logabsdet
        objective, gap = stored + (objective - objective.detach()), ((stored - bound) / size).expm1().clamp(min=0)
    outside = None
    if sample is not None:
        edge = weighting.scores.masked_fill(~sample, 0).amax(1, keepdim=True)
        outside = (weighting.scores > edge * (1 + budget.tol)).sum(1)
    return build_result(
        EllipsoidResult,
        budget,
        history,
        solution=Ellipsoid(center[:, 0].to(dtype), shape.to(dtype)),
        objective=objective,
        bound=bound,
        gap=gap,
        status=graded(gap, budget.tol if dtype == torch.float64 else max(budget.tol, _SINGLE_TOL), finished),
        volume_gap=(gap.log1p() * size / 2).expm1(),
        weights=torch.zeros_like(weighting.scores).scatter_add(1, index, weights).to(dtype),
        degenerate=degenerate,
        sample_size=None if sample is None else sample.sum(1),
        outside=outside,
    )


def _rounding_margin(center: Tensor, shape: Tensor, dtype: torch.dtype) -> Tensor:
    """How much storing the ellipsoid in `dtype`, and scoring a point of it, can add to that point's score."""
    info, diagonal = torch.finfo(dtype), shape.diagonal(dim1=1, dim2=2)
    if ((diagonal > info.max) | (diagonal < info.tiny)).any():
        raise InputError(f"X is too large or too small for {dtype} to hold its ellipsoid's shape. Rescale it.")
    scale = diagonal.sqrt()
    correlation = shape / scale.unsqueeze(1) / scale.unsqueeze(2)
    half_widths = torch.linalg.inv_ex(correlation).inverse.diagonal(dim1=1, dim2=2).sqrt().unsqueeze(1)
    from_shape = (half_widths @ correlation.abs() @ half_widths.mT)[:, 0, 0]
    from_center = (center.abs() * scale).sum(1)
    # The second term is for the float64 arithmetic that made them.
    margin = (info.eps + 16 * torch.finfo(torch.float64).eps) * (from_shape + from_center + 4)
    if not (margin < 1).all():
        remedy = "Drop a column that the others determine" if dtype == torch.float64 else "Pass X.double()"
        raise InputError(f"The rows of X lie so near a subspace that {dtype} cannot hold their ellipsoid. {remedy}.")
    return margin
