"""What the interior-point methods share."""

from torch import Tensor


def step_length(values: Tensor, change: Tensor, share: float = 1.0) -> Tensor:
    """(B, 1): `share` of the step that takes the first of the positive `values` to zero, and at most 1."""
    return (change / values).amin(-1, keepdim=True).clamp_(max=-share).reciprocal_().mul_(-share)
