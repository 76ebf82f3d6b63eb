"""A root that is already known, found again in plain torch so that autograd can differentiate it at any order."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt_lab.core import checks

LINEAR, SMOOTH = 1, 3
"""One step solves a linear system. Otherwise each doubles the derivatives that are exact, and three give seven."""
_KEPT_MATRICES = 12
"""About as many are held for each step, by its graph and its derivative's."""


def check_size(count: int, unknowns: int) -> None:
    what = f"A second or forward derivative through {count:,} system(s) of {unknowns:,} unknowns"
    checks.check_memory(what, 8 * SMOOTH * _KEPT_MATRICES * count * unknowns**2, "Use backward, or a smaller problem.")


def newton_steps(
    linearised: Callable[[Tensor], tuple[Tensor, Tensor]], root: Tensor, steps: int, flat: float = 1e-11
) -> Tensor:
    """From `root` (..., k), given the residual (..., k) and its symmetric Jacobian at any point.

    Nothing moves along the directions whose eigenvalues, at a unit diagonal, are below `flat` times the largest.
    """
    if not root.shape[-1]:
        return root
    point, frozen = root, None
    for _ in range(steps):
        residual, jacobian = linearised(point)
        scale, projector = frozen = frozen or _scale_and_null_space(jacobian.detach(), flat)
        scaled = jacobian * scale[..., None, :] * scale[..., None] + projector
        point = point - scale * torch.linalg.solve(scaled, (scale * residual)[..., None])[..., 0]
    return point


def _scale_and_null_space(matrix: Tensor, flat: float) -> tuple[Tensor, Tensor]:
    diagonal = matrix.diagonal(0, -2, -1).abs()
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
    # A multiplier has no diagonal entry, and is scaled by its row.
    border = (matrix.abs() * scale[..., None, :]).amax(-1)
    scale = torch.where(diagonal > 0, scale, torch.where(border > 0, 1 / border, 1.0))
    values, vectors = torch.linalg.eigh(matrix * scale[..., None, :] * scale[..., None])
    is_flat = values.abs() <= flat * values.abs().amax(-1, keepdim=True)
    return scale, (vectors * is_flat[..., None, :]) @ vectors.mT
