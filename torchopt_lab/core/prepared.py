"""What a family's `prepare` returns. The layer calls `solve` on it, and Lightning drives its steps instead."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import torch

from torchopt_lab.core.finishing import AnyResult
from torchopt_lab.core.loop import Budget, Run, Solver, as_recorded, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.reduce import Reduce, one_process
from torchopt_lab.core.result import Record


def _unchanged(state: Any) -> Any:
    return state


@dataclass(frozen=True)
class Prepared(Generic[AnyResult]):
    """A problem whose data is checked and transformed, with all that comes before and after the loop."""

    solver: Solver[Any]
    finish: Callable[[Run[Any]], AnyResult]
    """The result of any state, in the user's units. It leaves the state as it was, since a trainer may step on.

    It is called in the caller's autograd mode, so that it can attach the gradient: its arithmetic needs `solving`.
    """
    budget: Budget
    """What the loop stops on. It may aim below the user's tolerance."""
    device: torch.device
    reduce: Reduce = one_process
    shown: Callable[[Record], Record] = as_recorded
    """A step's record as the user sees the problem: a maximum, say, where the solver minimises."""
    to_checkpoint: Callable[[Any], Any] = _unchanged
    from_checkpoint: Callable[[Any], Any] = _unchanged
    """Where the solver works in coordinates of its own, these take a state out of them and back."""

    def solve(self) -> AnyResult:
        with solving(self.device):
            ended = run(self.solver, self.budget, reduce=self.reduce, shown=self.shown)
        return self.finish(ended)
