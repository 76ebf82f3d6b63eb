"""How a user describes the terms of a sum, and the box."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike

Box: TypeAlias = Sequence[TensorLike | float] | Tensor | np.ndarray
MOST_COORDINATES = 10_000_000
"""A larger index is far more likely an id than a coordinate."""


class Terms:
    """n terms of one form: the i-th is `function` of the coordinates `support[i]` and of its own parameters.

    Args:
        function: Maps float64 `x` (m, k) and parameters (m, *shape) to m values, row by row; the rows are any of the
            terms, perhaps repeated. It may return `(values, subgradients)`; otherwise autograd finds the latter.
        support: Coordinate indices, (n, k); or (k,) for a single term.
        shapes: The shape of each parameter of one term. The layer takes them as (..., n, *shape), where n may be 1
            for a shared value; or as (..., *shape) for a single term.
    """

    def __init__(self, function: Callable[..., Any], support: TensorLike, shapes: Sequence[Sequence[int]] = ()) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, not {type(function).__name__}.")
        given = checks.as_tensor("support", support)
        checks.check_memory("The support", 32 * given.numel(), "Use fewer terms.")
        indices = checks.index_tensor("support", given, MOST_COORDINATES)
        if indices.ndim not in (1, 2) or indices.numel() == 0:
            raise InputError(f"support must have the shape (terms, k) or (k,), not {tuple(indices.shape)}.")
        if not isinstance(shapes, Sequence) or not all(isinstance(shape, Sequence) for shape in shapes):
            raise InputError(f"shapes must list one shape for each parameter, such as [(3,), ()], not {shapes!r}.")
        self.function = function
        self.support: np.ndarray = np.atleast_2d(indices.cpu().numpy().astype(np.int64))
        self.shapes = [tuple(checks.whole_number("shapes", size, 1) for size in shape) for shape in shapes]
        self._single = indices.ndim == 1
        if (repeats := (np.diff(np.sort(self.support), axis=1) == 0).any(1)).any():
            raise InputError(f"Row {repeats.argmax()} of support names a coordinate twice. List each one once.")

    def __len__(self) -> int:
        return len(self.support)

    def __repr__(self) -> str:
        return f"Terms({len(self)} on {self.support.shape[1]} coordinate(s) each, shapes={self.shapes})"


def as_groups(terms: Terms | Sequence[Terms]) -> tuple[Terms, ...]:
    groups = tuple(terms) if isinstance(terms, Sequence) else (terms,)
    if not groups or not all(isinstance(group, Terms) for group in groups):
        raise InputError("terms must be a torchopt_lab.decomposable.Terms(function, support), or a list of them.")
    return groups


def read_box(box: Box, groups: Sequence[Terms]) -> Tensor:
    """The lower and upper limits as (2, d). Two numbers cover the coordinates up to the last that a term touches."""
    if not isinstance(box, Sequence | Tensor | np.ndarray) or getattr(box, "ndim", 1) == 0 or len(box) != 2:
        raise InputError("box must be a pair (low, high) of numbers or of vectors.")
    device = next((side.device for side in box if isinstance(side, Tensor)), None)
    low, high = (checks.float64_tensor("box", side, device) for side in box)
    if low.requires_grad or high.requires_grad:
        raise InputError("The box has no gradient. Detach it.")
    touched = 1 + max(int(group.support.max()) for group in groups)
    lengths = {len(side) for side in (low, high) if side.ndim}
    if max(low.ndim, high.ndim) > 1 or len(lengths) > 1 or min(lengths, default=touched) < touched:
        raise InputError(
            f"box must hold numbers, or vectors of one length of at least {touched}, which the supports reach; "
            f"its shapes are {tuple(low.shape)} and {tuple(high.shape)}."
        )
    limits = torch.stack([side.expand(max(lengths, default=touched)) for side in (low, high)])
    if (crossed := limits[0] > limits[1]).any():
        raise InputError(f"The box is empty: low is above high at coordinate {int(crossed.nonzero()[0])}.")
    return limits


def read_parameters(
    groups: Sequence[Terms], given: Sequence[TensorLike | float], device: torch.device
) -> tuple[list[Tensor], torch.Size]:
    """Each parameter as (*batch, n, *shape), in its own dtype, and the batch's shape."""
    wanted = [(group, shape) for group in groups for shape in group.shapes]
    if len(given) != len(wanted):
        raise InputError(f"The terms' shapes list {len(wanted)} parameter(s), but {len(given)} were given.")
    device = next((value.device for value in given if isinstance(value, Tensor)), device)
    found = {}
    for index, (value, (group, shape)) in enumerate(zip(given, wanted, strict=True)):
        name = f"parameters[{index}]"
        tensor = checks.real_tensor(name, value, device=device)
        lead = tensor.ndim - len(shape)
        per_term = lead > 0 and not group._single
        if lead < 0 or tensor.shape[lead:] != shape or (per_term and tensor.shape[lead - 1] not in (1, len(group))):
            own = shape if group._single else (len(group), *shape)
            raise InputError(f"The shape of {name} must end in {own}, but it is {tuple(tensor.shape)}.")
        found[name] = (tensor if per_term else tensor.unsqueeze(lead), len(shape) + 1)
    checks.same_device(**{name: tensor for name, (tensor, _) in found.items()})
    batch = batch_shape(**found)
    tensors = (tensor for tensor, _ in found.values())
    return [
        tensor.expand(*batch, len(group), *shape) for tensor, (group, shape) in zip(tensors, wanted, strict=True)
    ], batch
