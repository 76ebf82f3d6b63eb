"""The lowest eigenvalues of many small matrices by repeated squaring, which is batched where LAPACK is not."""

import torch
from torch import Tensor

_ROUNDS, _SQUARINGS = 3, 4
"""The power is 2^12. Four squarings at unit trace cannot underflow in float32, at the orders for which this pays."""
_WIDEST = 50
"""The error grows with the norm, so a matrix whose norm is this many times the answer goes to LAPACK."""


def lowest_eigenvalues(stack: Tensor) -> Tensor:
    """Of symmetric (s, q, q) matrices, to within 3% of 1 or of their own size, and mostly far closer.

    A high power of (norm I - M) is nearly a projection on M's lowest eigenvectors, and M is averaged over it.
    """
    narrow = stack.float()
    size = torch.linalg.vector_norm(narrow, dim=(1, 2), keepdim=True).clamp_(min=1)
    power = narrow / -size
    power.diagonal(dim1=1, dim2=2).add_(1)
    for _ in range(_ROUNDS):
        power.div_(_trace(power).view(-1, 1, 1))
        for _ in range(_SQUARINGS):
            power = power.bmm(power)
    lowest = ((power * narrow).sum((1, 2)) / _trace(power)).to(stack.dtype)
    blurred = (~(size.view(-1) <= _WIDEST * lowest.abs().clamp(min=1))).nonzero()[:, 0]
    if len(blurred):
        lowest[blurred] = torch.linalg.eigvalsh(stack[blurred].nan_to_num_(0, 0, 0))[:, 0]
    return lowest


def _trace(stack: Tensor) -> Tensor:
    return stack.diagonal(dim1=1, dim2=2).sum(1)
