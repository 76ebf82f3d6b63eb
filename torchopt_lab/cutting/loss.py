"""A user's per-row loss as an oracle, with autograd for its slopes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.rows import Rows, Sample
from torchopt_lab.cutting.constants import refuse_tangent
from torchopt_lab.cutting.domain import Domain, Region

_CHUNK_CELLS = 2**19
"""The numbers in one chunk of rows: 4 MB, so that each point's pass over it finds it in the cache."""


class Loss(NamedTuple):
    """mean_i objective(z, theta, *rows)_i + regularizer(z, theta), at a point of the domain's `Region`."""

    objective: Callable[..., Tensor]
    regularizer: Callable[[Tensor, Tensor], Tensor] | None
    z: slice
    theta: slice

    @classmethod
    def of(
        cls, objective: Callable[..., Tensor], regularizer: Callable[[Tensor, Tensor], Tensor] | None, domain: Domain
    ) -> "Loss":
        if not callable(objective) or not (regularizer is None or callable(regularizer)):
            raise InputError("objective and regularizer must be functions or modules that take z and theta.")
        if not isinstance(domain, Domain):
            raise InputError(f"domain must be a torchopt_lab.cutting.Domain, not a {type(domain).__name__}.")
        region = Region.of(domain)
        region.check_dense_memory()
        return cls(objective, regularizer, slice(domain.integer), slice(region.integer, None))

    def row_total(self, point: Tensor, *rows: Tensor) -> Tensor:
        losses = self.objective(point[self.z], point[self.theta], *rows)
        if not isinstance(losses, Tensor) or losses.shape != rows[0].shape[:1]:
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else f"a {type(losses).__name__}"
            raise InputError(
                f"objective must return one loss for each of the {len(rows[0])} rows it is given, not {found}. "
                "Do not sum or average over the rows."
            )
        return losses.double().sum()

    def regularization(self, point: Tensor) -> Tensor:
        if self.regularizer is None:
            return point.new_zeros(())
        value = self.regularizer(point[self.z], point[self.theta])
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise InputError("regularizer must return a tensor that holds one number. Sum its terms.")
        return value.double().reshape(())

    def whole(self, point: Tensor, *rows: Tensor) -> Tensor:
        return self.row_total(point, *rows) / len(rows[0]) + self.regularization(point)


def slope(value: Tensor, point: Tensor, *, create_graph: bool = False) -> Tensor:
    """The gradient, which is zero where the value does not depend on the point."""
    if not value.requires_grad:
        return torch.zeros_like(point)
    return torch.autograd.grad(value, point, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]


class LossOracle:
    fractional = True

    def __init__(self, loss: Loss, rows: Rows) -> None:
        self.loss, self.rows, self.device = loss, rows, rows.device
        self.n_rows: int | None = rows.total
        self.chunk = max(_CHUNK_CELLS // max(sum(math.prod(tensor.shape[1:]) for tensor in rows.tensors), 1), 1)

    def __call__(self, points: Tensor, sample: Sample | None) -> tuple[Tensor, Tensor]:
        def tangents(function: Callable[..., Tensor], *rows: Tensor) -> Tensor:
            found = []
            with torch.enable_grad():
                for point in points:
                    leaf = point.clone().requires_grad_()
                    value = function(leaf, *rows)
                    refuse_tangent("A tensor that the objective or the regularizer uses", value)
                    found.append(torch.cat([value.detach()[None], slope(value, leaf)]))
            return torch.stack(found)

        shape = (len(points), 1 + points.shape[1])
        both = self.rows.mean(lambda *rows: tangents(self.loss.row_total, *rows), shape, self.chunk, sample)
        both += tangents(self.loss.regularization)
        return both[:, 0], both[:, 1:]
