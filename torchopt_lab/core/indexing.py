"""Picking different rows from each item of a batch."""

import torch
from torch import Tensor


def take_rows(matrices: Tensor, index: Tensor) -> Tensor:
    """The rows `index` (B, s) of each of (B, n, d) matrices."""
    return matrices.gather(1, index.unsqueeze(-1).expand(-1, -1, matrices.shape[-1]))


def members(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Where each row of a mask is true, padded to one length with other places, and which of those are real."""
    if len(mask) == 1 and len(index := mask[0].nonzero().mT[0]):
        return index[None], torch.ones_like(index[None], dtype=torch.bool)
    size = max(int(mask.sum(-1).max()), 1)
    real, index = mask.to(torch.uint8).topk(size)
    return index, real.bool()
