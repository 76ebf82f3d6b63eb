"""What the master needs from a mixed-integer linear solver."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from torchopt_lab.core.result import Status


class Reply(NamedTuple):
    status: Status
    points: Sequence[np.ndarray] = ()
    """The solutions found, best first."""
    bound: float = -np.inf


class Backend(Protocol):
    """Minimises the last of `size` variables, of which the first `integer` are whole."""

    def __init__(self, size: int, integer: int) -> None: ...

    def add(self, rows: np.ndarray, limits: np.ndarray) -> None:
        """Requires `rows @ x <= limits` from now on."""

    def solve(self, lower: np.ndarray, upper: np.ndarray, *, relax: bool, gap: float, seconds: float) -> Reply:
        """To within the absolute `gap`. With `relax`, no variable need be whole."""
