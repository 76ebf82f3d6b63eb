import torch

from torchopt_lab.completion import Factors
from torchopt_lab.datasets.matrices import Planted

_CELLS = 10**6


def mape(found: Factors, data: Planted) -> float:
    """The mean of |error| / |truth| over a million random cells of the whole matrix."""
    generator = torch.Generator().manual_seed(0)
    rows, cols = (torch.randint(size, (_CELLS,), generator=generator) for size in data.shape)
    truth = (data.row_factors[rows] * data.col_factors[cols]).sum(1)
    estimate = (found.rows[rows] * found.cols[cols]).sum(1) + found.row_bias[rows] + found.col_bias[cols]
    return ((estimate - truth) / truth).abs().mean().item()
