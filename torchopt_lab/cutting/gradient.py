"""Gradients of a solved problem: zero for z, implicit for theta, and the envelope theorem for the value.

The objective is evaluated once more at the answer, in the caller's graph. The gradient therefore reaches the data and
every tensor that the objective and the regularizer use.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.core.errors import LimitWarning, SolveError
from torchopt_lab.core.precision import full_precision
from torchopt_lab.core.tapes import scratch_leaf
from torchopt_lab.cutting.domain import Domain, Region
from torchopt_lab.cutting.loss import LossOracle, slope
from torchopt_lab.cutting.stationary import Conditions, free_columns

_STATIONARY = 1e-5
"""A larger relative residual of the KKT conditions, after Newton's refinement, means a kink."""


class _Solved(torch.autograd.Function):
    """Passes the answer through, and turns its gradient into those of the objective's value and slope there."""

    @staticmethod
    def forward(ctx: Any, problem: tuple, point: Tensor, value: Tensor, _: Tensor, __: Tensor) -> tuple[Tensor, Tensor]:
        ctx.problem = problem
        ctx.save_for_backward(point)
        return point.clone(), value.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, of_point: Tensor, of_value: Tensor) -> tuple[Tensor | None, ...]:
        (point,), (oracle, domain, proved) = ctx.saved_tensors, ctx.problem
        of_theta, of_slope = of_point[oracle.loss.theta], torch.zeros_like(of_point)
        if (of_theta.any() or of_value.any()) and len(free_columns(Region.of(domain), point.cpu().numpy())):
            conditions = Conditions(oracle, domain, point.cpu().numpy())
            if not conditions.error <= _STATIONARY:
                _report_kink(refuse=proved and bool(of_theta.any()))
            free = torch.from_numpy(conditions.free).to(point.device)
            of_slope[free] = -torch.from_numpy(conditions.inverse).to(of_theta) @ of_point[free]
        return None, None, None, of_value, of_slope


def _report_kink(*, refuse: bool) -> None:
    cause = "CuttingPlanes: the objective's slope in theta does not vanish at the answer"
    if refuse:
        raise SolveError(
            f"{cause}, which lies on a kink, so theta has no implicit gradient. "
            "Smooth the objective, or detach the continuous part."
        )
    message = f"{cause}, which lies on a kink or short of the optimum, so the gradient is approximate."
    warnings.warn(message, LimitWarning, stacklevel=2)


def attach(
    oracle: LossOracle, domain: Domain, data: Sequence[Tensor], point: Tensor, value: Tensor, *, proved: bool
) -> tuple[Tensor, Tensor]:
    """The point and its value, with their gradients. `data` are the oracle's rows in the caller's graph."""
    if not torch.is_grad_enabled() or point.isnan().any():
        return point, value

    def evaluate(at: Tensor, rows: slice) -> Tensor:
        parts = (tensor[rows] for tensor in data)
        return oracle.loss.whole(at, *(part.double() if part.is_floating_point() else part for part in parts))

    with full_precision(point.device):
        if not evaluate(point, slice(1)).requires_grad:
            return point, value
        leaf = scratch_leaf(point) if domain.continuous else point
        again = evaluate(leaf, slice(None))
        tangent = slope(again, leaf, create_graph=True) if domain.continuous else torch.zeros_like(point)
    return _Solved.apply((oracle, domain, proved), point, value, again, tangent)
