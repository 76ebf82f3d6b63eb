"""The start of Kumar and Yildirim: a few extreme rows that span the space."""

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.linalg.cholesky import inverse_root
from torchopt_lab.linalg.gram import information
from torchopt_lab.linalg.whitening import WhitenedRows


def extreme_rows(rows: WhitenedRows, seed: int) -> Tensor:
    """(B, width): each is the farthest row along a random direction orthogonal to those before it."""
    transform = rows.transform
    directions = randomness.normal(randomness.stream(seed, 0), (rows.width, rows.width, 1), transform)
    projector = torch.eye(rows.width, dtype=transform.dtype, device=transform.device).expand_as(transform)
    chosen = []
    for direction in directions:
        along = rows.times(projector @ direction)
        chosen.append(along.squared_lengths().argmax(1, keepdim=True))
        new = torch.nn.functional.normalize(rows.take(chosen[-1]) @ projector, dim=-1, eps=0)
        projector = projector - new.mT @ new
    return torch.cat(chosen, 1)


def spanning(rows: WhitenedRows, index: Tensor, seed: int) -> Tensor:
    """`index`, with extreme rows added for the batch items where it is close to singular."""
    points = rows.take(index)
    root, _ = inverse_root(information(points, torch.ones_like(points[..., 0])))
    # All the rows together have the identity for their Gram matrix.
    enough = root.square().sum((1, 2)) < 1e4 * rows.count
    if enough.all():
        return index
    return torch.cat([index, torch.where(enough.unsqueeze(1), index[:, :1], extreme_rows(rows, seed))], 1)
