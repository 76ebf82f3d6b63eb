"""All that a search has learned, as tensors and plain values."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchopt_lab.core.state import checkpointed

FIRST_RADIUS = 4.0
"""In units of each variable. It grows tenfold whenever the box holds no useful point."""


@checkpointed(
    formerly="State", renamed={f"wall_{part}": f"constraint_{part}" for part in ("points", "values", "slopes")}
)
@dataclass(frozen=True, kw_only=True, eq=False)
class CuttingState:
    """The same in every process. The tensors are on the CPU, beside the master, which is rebuilt from them."""

    round: int
    stage: str
    """What the next round does: `start`, `relax`, `search` or `recut`."""
    stage_rounds: int
    """Rounds since the stage began, or since the last mixed-integer solve."""
    sampled: bool
    """Whether the cuts and `objective` are estimates. `bound` never is."""
    points: Tensor
    values: Tensor
    slopes: Tensor
    constraint_points: Tensor
    constraint_values: Tensor
    constraint_slopes: Tensor
    """Tangents to the convex constraints."""
    excluded: Tensor
    """0/1 points that are settled, and that the master may not offer again."""
    incumbent: Tensor | None
    objective: float
    bound: float
    core: Tensor | None
    core_value: float
    """The best point of the relaxation, towards which its cuts are drawn (in-out separation)."""
    radius: float
    """How far to look while the cuts do not yet bound the master."""
    verdict: int | None
    """A `Status`, once the search has ended for a reason other than its gap."""


def first_state(size: int, bound: float, sampled: bool) -> CuttingState:
    table, column = (torch.empty(shape, dtype=torch.float64, device="cpu") for shape in ((0, size), (0,)))
    return CuttingState(
        round=0,
        stage="start",
        stage_rounds=0,
        sampled=sampled,
        points=table,
        values=column,
        slopes=table,
        constraint_points=table,
        constraint_values=column,
        constraint_slopes=table,
        excluded=table,
        incumbent=None,
        objective=math.inf,
        bound=bound,
        core=None,
        core_value=math.inf,
        radius=FIRST_RADIUS,
        verdict=None,
    )
