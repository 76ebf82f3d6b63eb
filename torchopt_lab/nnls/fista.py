"""Projected FISTA, whose momentum restarts for each item when it turns against the step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.nnls.problem import Problem

_RESTART_EVERY = 5
"""The test for a restart costs a reduction, so it is not made at every step."""


class Momentum(NamedTuple):
    x: Tensor
    extrapolated: Tensor
    age: Tensor
    """(N, 1): the steps since the last restart."""

    @classmethod
    def at(cls, x: Tensor) -> "Momentum":
        return cls(x, x, torch.zeros_like(x[:, :1]))


def fista(problem: Problem[Any], state: Momentum, lipschitz: Tensor, steps: int) -> Momentum:
    x, extrapolated, age = state
    rate = -1 / lipschitz
    for step in range(1, steps + 1):
        new = torch.addcmul(extrapolated, rate, problem.gradient(extrapolated)).clamp_(min=0)
        if step % _RESTART_EVERY == 0:
            age = age * (((extrapolated - new) * (new - x)).sum(1, keepdim=True) <= 0)
        age = age + 1
        x, extrapolated = new, torch.lerp(new, x, (1 - age) / (age + 2))
    return Momentum(x, extrapolated, age)
