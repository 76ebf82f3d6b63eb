"""Evidence that a point is stationary."""

from typing import NamedTuple

from torch import Tensor

from torchopt_lab.core.result import Status


class Certificate(NamedTuple):
    """The gradients at `points`, all within `radius` of the parameters, average under `weights` to length `norm`."""

    points: Tensor
    """(k, d), each row laid out as `torch.nn.utils.parameters_to_vector` lays out the trainable parameters."""
    weights: Tensor
    """(k,), positive, with sum 1."""
    radius: float
    norm: float
    evaluations: int
    status: Status
    """CONVERGED if `radius` and `norm` meet the targets, and LIMIT if they do not yet."""
