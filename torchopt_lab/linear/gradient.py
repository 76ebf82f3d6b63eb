"""The objective's envelope gradient, which is the solution, and the solution's own, which is zero."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.linear.solve import LinearProgramResult


def attach(result: LinearProgramResult, costs: Tensor) -> LinearProgramResult:
    objective, solution = Optimum.apply(costs, result.objective, result.solution)
    return replace(result, objective=objective, solution=solution)


class Optimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, costs: Tensor, objective: Tensor, solution: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(solution)
        return objective.clone(), solution.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor, _: Tensor) -> tuple[Tensor, None, None]:
        (solution,) = ctx.saved_tensors
        # An item without a solution has no gradient, and must not spoil those of inputs that the batch shares.
        return torch.where(solution.isnan(), 0.0, incoming[:, None] * solution), None, None
