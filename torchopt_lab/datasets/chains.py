"""Random chains of terms, for tests and benchmarks."""

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.decomposable.terms import Terms


def chain(count: int, width: int = 2, seed: int = 0) -> tuple[Terms, tuple[Tensor, ...]]:
    """Terms and their parameters. Each is the largest of five affine functions plus a Euclidean distance."""
    random = np.random.default_rng(seed)
    support = np.arange(count)[:, None] + np.arange(width)
    shapes = [(5, width), (5,), (width,)]
    parameters = tuple(torch.from_numpy(random.standard_normal((count, *shape))) for shape in shapes)
    return Terms(_link, support, shapes), parameters


def _link(x: Tensor, slopes: Tensor, offsets: Tensor, centre: Tensor) -> Tensor:
    return ((slopes * x[:, None]).sum(2) + offsets).max(1).values + (x - centre).norm(dim=1)
