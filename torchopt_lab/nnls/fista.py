"""Projected FISTA, whose momentum restarts for each item when it turns against the step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.nnls.problem import Problem

_RESTART_EVERY = 5


class Glide(NamedTuple):
    x: Tensor
    ahead: Tensor
    age: Tensor
    """(N, 1): the steps since the last restart."""

    @classmethod
    def at(cls, x: Tensor) -> "Glide":
        return cls(x, x, torch.zeros_like(x[:, :1]))


def fista(problem: Problem[Any], state: Glide, lipschitz: Tensor, steps: int) -> Glide:
    x, ahead, age = state
    rate = -1 / lipschitz
    for step in range(1, steps + 1):
        new = torch.addcmul(ahead, rate, problem.gradient(ahead)).clamp_(min=0)
        if step % _RESTART_EVERY == 0:
            age = age * (((ahead - new) * (new - x)).sum(1, keepdim=True) <= 0)
        age = age + 1
        x, ahead = new, torch.lerp(new, x, (1 - age) / (age + 2))
    return Glide(x, ahead, age)
