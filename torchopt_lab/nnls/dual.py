"""The bound for a signed A, from a residual that is projected until no column descends along it.

The residual Ax - b itself seldom does: its rounding grows with x, and can hide a descent that is worth a great deal
when columns nearly cancel.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.indexing import members
from torchopt_lab.nnls.matrices import Dense
from torchopt_lab.nnls.problem import UNSEEN_DESCENT, Certificate, Problem

_ROUNDS = 3
"""Each round also holds the columns that descend after the last projection."""


def projected(matrix: Dense, held: Tensor, residual: Tensor) -> Tensor:
    """The part of each residual that is orthogonal to the `held` columns, however dependent they are."""
    index, real = members(held)
    _, values, basis = torch.linalg.svd(matrix.pick(index) * real.unsqueeze(2), full_matrices=False)
    basis = basis * (values > UNSEEN_DESCENT / 10).unsqueeze(2)
    for _ in range(2):
        residual = residual - (residual.unsqueeze(1) @ basis.mT @ basis)[:, 0]
    return residual


def with_dual_bound(
    problem: Problem[Any], point: Certificate, tol: float, project: Callable[[Tensor, Tensor], Tensor]
) -> Certificate:
    """`point` with a bound that is no lower. `project(held, residual)` may be inexact, since its result is checked."""
    residual, held = problem.matrix.times(point.x).sub_(problem.b), point.x > 0
    for _ in range(_ROUNDS):
        if (point.gap <= tol).all():
            break
        residual = project(held, residual)
        gradient = problem.matrix.back(residual)
        bound = problem.dual_bound(point.x, residual, gradient).minimum(point.objective)
        point, held = point._replace(bound=point.bound.maximum(bound)), held | (gradient < 0)
    return point
