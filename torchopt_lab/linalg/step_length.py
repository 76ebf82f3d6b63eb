"""The fraction-to-the-boundary rule of interior-point methods (Nocedal and Wright, section 14.2)."""

from torch import Tensor


def step_length(values: Tensor, change: Tensor, fraction: float = 1.0) -> Tensor:
    """(B, 1): `fraction` of the step that takes the first of the positive `values` to zero, and at most 1."""
    return (change / values).amin(-1, keepdim=True).clamp_(max=-fraction).reciprocal_().mul_(-fraction)
