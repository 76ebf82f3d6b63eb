"""One problem of a batch: the user's functions on their device, seen through arrays on the host."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.decomposable.layout import Block, Layout
from torchopt_lab.decomposable.terms import Terms


class Answer(NamedTuple):
    """What one block's terms said: `values` (n,) and `slopes` (k, n) at `points` (k, n), where `asked` (n,)."""

    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    asked: np.ndarray


class Interpolated(NamedTuple):
    """What a function returns whose values are exact interpolations of others that were rounded by `rounding`."""

    values: Tensor
    slopes: Tensor
    rounding: float


class Oracle:
    def __init__(
        self,
        groups: Sequence[Terms],
        layout: Layout,
        box: np.ndarray,
        ridge: float,
        parameters: Sequence[Tensor],
        device: torch.device,
    ) -> None:
        self.groups, self.layout, self.ridge, self.device = groups, layout, ridge, device
        self.low, self.high = box
        self.free = self.low < self.high
        self.parameters = by_group(groups, parameters)
        self.calls = [np.zeros(len(group), dtype=np.int64) for group in groups]
        self.rounding = float(np.finfo(np.float64).eps)
        """Of the least precise dtype that a function has returned."""
        self.leeway = self.rounding
        """The rounding that the check of convexity allows for."""

    def clipped(self, theta: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(theta, self.low), self.high)

    def total(self, theta: np.ndarray, values: Sequence[np.ndarray]) -> float:
        inside = self.clipped(theta)
        return float(sum(part.sum() for part in values) + self.ridge / 2 * dot(inside, inside))

    def ask_all(self, theta: np.ndarray) -> list[Answer]:
        return [self.ask(block, theta[block.support]) for block in self.layout.blocks]

    def ask(self, block: Block, points: np.ndarray, asked: np.ndarray | None = None) -> Answer:
        """Queries the terms where `asked`. They are constant along coordinates that the box fixes."""
        asked = np.ones(points.shape[1], dtype=bool) if asked is None else asked
        free = self.free[block.support]
        inside = np.where(free, points, self.low[block.support])
        values, slopes = np.zeros(len(asked)), np.zeros_like(points)
        for group, columns in block.members:
            rows = np.flatnonzero(asked[columns])
            if len(rows):
                chosen = columns if len(rows) == len(self.groups[group]) else columns.start + rows
                values[chosen], slopes[:, chosen] = self._query(group, rows, inside[:, chosen])
        return Answer(points, values, slopes * free, asked)

    def evaluate(self, group: int, x: Tensor, parameters: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
        """The function's values, and its subgradients if it gives them."""
        returned = self.groups[group].function(x, *parameters)
        if isinstance(returned, Interpolated):
            self.leeway = max(self.leeway, returned.rounding)
            return returned.values, returned.slopes
        values, slopes = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
        if (
            not isinstance(values, Tensor)
            or values.shape != x.shape[:1]
            or (slopes is not None and slopes.shape != x.shape)
        ):
            raise InputError(
                f"The function of terms[{group}] must return a tensor with one value for each row of x, whose shape is "
                f"{tuple(x.shape)}, or a pair of that and subgradients shaped like x."
            )
        if values.is_floating_point():
            self.rounding = max(self.rounding, torch.finfo(values.dtype).eps)
            self.leeway = max(self.leeway, self.rounding)
        return values, slopes

    def on_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(array, order="C")).to(self.device)

    def _query(self, group: int, rows: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.calls[group][rows] += 1
        parameters = self.parameters[group]
        if len(rows) < len(self.groups[group]):
            parameters = [tensor[self.on_device(rows)] for tensor in parameters]
        with torch.enable_grad():
            x = self.on_device(points.T).requires_grad_()
            found, given = self.evaluate(group, x, parameters)
            if given is None and not found.requires_grad:
                raise InputError(
                    f"Autograd cannot follow the function of terms[{group}] back to x. Write it in torch operations, "
                    "or return (values, subgradients)."
                )
            if given is None:
                (given,) = torch.autograd.grad(found, x, torch.ones_like(found), materialize_grads=True)
        values, slopes = (part.detach().double().cpu().numpy() for part in (found, given))
        if not np.isfinite(values.sum() + slopes.sum()):
            row = (np.isfinite(values) & np.isfinite(slopes).all(1)).argmin()
            raise InputError(
                f"Term {rows[row]} of terms[{group}] has the value {values[row]} and the subgradient {slopes[row]} at "
                f"{points[:, row]}. Both must be finite in the whole box: shrink it, or mend the term."
            )
        return values, slopes.T


def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Without NumPy's BLAS, whose threads would fight torch's for the cores and triple the time of a solve."""
    return float((left * right).sum())


def by_group(groups: Sequence[Terms], parameters: Sequence[Tensor]) -> list[list[Tensor]]:
    remaining = iter(parameters)
    return [list(islice(remaining, len(group.shapes))) for group in groups]
