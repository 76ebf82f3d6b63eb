"""Standard nonsmooth problems with known minima, for tests and benchmarks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor


class Problem(NamedTuple):
    loss: Callable[[Tensor], Tensor]
    start: list[float]
    minimum: float

    def prepare(self, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Callable[[], Tensor]]:
        """A parameter at the start, and its closure."""
        x = torch.tensor(self.start, dtype=dtype, device="cpu", requires_grad=True)

        def closure() -> Tensor:
            x.grad = None
            loss = self.loss(x)
            loss.backward()
            return loss

        return x, closure


def least_deviations(X: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The least |Xw - y|_1 and its gradient in y, from the dual linear program."""
    dual = linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=(-1, 1))
    return -dual.fun, dual.x


def standard_problems(seed: int = 0) -> dict[str, Problem]:
    random = np.random.default_rng(seed)
    X, y = torch.from_numpy(random.standard_normal((100, 20))), torch.from_numpy(random.standard_normal(100))
    return {
        "CB2": Problem(_cb2, [1.0, -0.1], 1.9522244939),
        "Rosenbrock": Problem(lambda x: 8 * (x[0] ** 2 - x[1]).abs() + (1 - x[0]) ** 2, [-1.2, 1.0], 0.0),
        "MAXQ": Problem(lambda x: x.square().max(), [*range(1, 11), *range(-11, -21, -1)], 0.0),
        "Chained LQ": Problem(_chained_lq, [-0.5] * 50, -49 * math.sqrt(2)),
        "L1": Problem(
            lambda x: (X.to(x) @ x - y.to(x)).abs().sum(), [0.0] * 20, least_deviations(X.numpy(), y.numpy())[0]
        ),
    }


def _cb2(x: Tensor) -> Tensor:
    a, b = x
    return torch.stack([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * (b - a).exp()]).max()


def _chained_lq(x: Tensor) -> Tensor:
    left, right = x[:-1], x[1:]
    return (-left - right + (left**2 + right**2 - 1).relu()).sum()
