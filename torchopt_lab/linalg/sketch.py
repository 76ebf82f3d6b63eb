"""Leverage scores estimated from a sparse sign sketch."""

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.linalg.cholesky import inverse_root
from torchopt_lab.linalg.whitening import WhitenedRows

_ROWS_PER_COLUMN = 20
"""The sketch's height. Its distortion is about the inverse root of this."""
_SIGNS = 4
"""The nonzeros in each column of the sparse sign sketch."""
SKETCH_ERROR = 0.5
"""The relative error that sketched scores usually stay within."""


def sketched_scores(rows: WhitenedRows, generator: np.random.Generator) -> Tensor:
    """|x_i' R^-1|^2, with R from the sketch SX, scaled to add up to the rank as exact scores do."""
    height = _ROWS_PER_COLUMN * rows.width
    sketch = rows.transform.new_zeros(len(rows.data), rows.width, height)
    for block in rows.blocks():
        shape = (_SIGNS, block.shape[-1])
        targets = torch.from_numpy(generator.integers(height, size=shape)).to(block.device)
        signs = torch.from_numpy(generator.choice([-1.0, 1.0], shape)).to(block)
        for target, sign in zip(targets, signs, strict=True):
            sketch.scatter_add_(2, target.expand_as(block), block * sign)
    scores = rows.times(inverse_root(sketch @ sketch.mT)[0]).squared_lengths()
    return scores * (rows.width / scores.sum(1, keepdim=True))
