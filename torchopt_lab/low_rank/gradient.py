"""The implicit gradient of U V', through both factors, and the envelope gradient of the objective."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import Refit, backward_rule
from torchopt_lab.core.errors import LimitWarning
from torchopt_lab.linalg import newton_steps
from torchopt_lab.low_rank.alternating import AlternatingState
from torchopt_lab.low_rank.problem import Problem

_ACCURACY, _ROUGH = 1e-8, 1e-4
"""The adjoint's relative residual that is sought, and the one from which it is reported."""
_STEPS_PER_UNKNOWN = 2
"""A backstop. In exact arithmetic one step for each unknown would do."""
_ROTATION = 1e-7
"""The rotations' eigenvalues are zero only as far as the point is stationary."""


class Completed(torch.autograd.Function):
    """U V' and the objective."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, ridge: Tensor, known: Tensor, end: AlternatingState) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(values, known, ridge, end.point)
        ctx.refit = Refit(partial(_refitted, known, end.point), (values, ridge))
        return end.completed.clone(), end.objective.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor, of_objective: Tensor) -> tuple[Tensor | None, ...]:
        *parts, point = ctx.saved_tensors
        problem, of_objective = Problem(*parts), of_objective[:, None, None]
        rhs, steps = problem.crossed(incoming, point), _STEPS_PER_UNKNOWN * point[0].numel()
        adjoint, left = problem.solve_hessian(point, rhs, _ACCURACY, steps)
        if (left > _ROUGH).any():
            message = "LowRankCompletion: the gradient is approximate, since the fit is nearly flat. Raise the ridge."
            warnings.warn(message, LimitWarning, stacklevel=2)
        of_values = problem.change(point, adjoint).addcmul_(of_objective, problem.residual(point), value=2)
        return of_values, ((of_objective * point - adjoint) * point).sum((1, 2), keepdim=True), None, None


def _refitted(known: Tensor, point: Tensor, values: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    problem, (batch, count, rank) = Problem(values, known, ridge), point.shape
    newton_steps.check_size(batch, count * rank)
    identity, diagonal = (torch.eye(size, dtype=point.dtype, device=point.device) for size in (rank, count))

    def linearised(flat: Tensor) -> tuple[Tensor, Tensor]:
        own = flat.view_as(point)
        (U, V), residual = problem.factors(own), problem.residual(own)
        across = torch.einsum("zij,zja,zib->ziajb", known, V, U) - torch.einsum("zij,ab->ziajb", residual, identity)
        upper = torch.nn.functional.pad(across.flatten(3).flatten(1, 2), (U[0].numel(), 0, 0, V[0].numel()))
        within = torch.einsum("ziab,ij->ziajb", problem.diagonal_blocks(own), diagonal).flatten(3).flatten(1, 2)
        return problem.half_gradient(own, residual).flatten(1), within + upper + upper.mT

    found = newton_steps.newton_steps(linearised, point.flatten(1), newton_steps.SMOOTH, _ROTATION).view_as(point)
    U, V = problem.factors(found)
    return U @ V.mT, problem.objective(found, problem.residual(found))
