"""Refusing matrices that are not symmetric, and removing the rounding from those that are."""

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError

_ASYMMETRY = 1e-5
"""Relative to the largest entry. It is about 80 roundings of float32, so a product formed in float32 passes."""


def symmetric_part(name: str, matrices: Tensor) -> Tensor:
    """Of dense (..., n, n) matrices, in float64 and differentiable."""
    wide = matrices.double()
    known = wide.detach()
    wrong = (known - known.mT).abs_() > _tolerance(matrices) * known.abs().amax((-2, -1), keepdim=True)
    if wrong.any():
        raise _not_symmetric(name, wrong.nonzero()[0].tolist())
    return (wide + wide.mT) / 2


def symmetric_values(name: str, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise for coalesced sparse (..., n, n) matrices: sorted flat positions, and the values at them."""
    *stack, row, col = matrix.indices()
    order = matrix.shape[-1]
    base = stack[0] * order**2 if stack else 0
    keys, means, wrong = mirror_means(base + row * order + col, base + col * order + row, matrix.values())
    if wrong.any():
        raise _not_symmetric(name, matrix.indices()[:, wrong.nonzero()[0, 0]].tolist())
    return keys, means


def mirror_means(keys: Tensor, mirrors: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sorted union of distinct positions and their mirror images, the means there, and which values stray."""
    union, place = torch.cat([keys, mirrors]).unique(return_inverse=True)
    wide = values.double()
    means = wide.new_zeros(len(union)).index_add(0, place, torch.cat([wide, wide]) / 2)
    size = wide.detach().abs().max() if len(wide) else 0.0
    # A value is half as far from the mean as from its mirror image.
    asymmetry = 2 * (means.detach()[place[: len(wide)]] - wide.detach()).abs()
    return union, means, asymmetry > _tolerance(values) * size


def _tolerance(values: Tensor) -> float:
    """In half precision, one rounding of each of the two entries is more than `_ASYMMETRY`."""
    return max(_ASYMMETRY, 2 * torch.finfo(values.dtype).eps)


def _not_symmetric(name: str, place: list[int]) -> InputError:
    mirror = [*place[:-2], place[-1], place[-2]]
    return InputError(
        f"{name} is not symmetric: {name}{place} differs from {name}{mirror}. Give both triangles, or pass the "
        "mean of the matrix and its transpose."
    )
