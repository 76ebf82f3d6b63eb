"""The one result type, and the one policy for statuses that are not a success."""

import warnings
from collections import Counter
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.errors import LimitWarning, SolveError

Solution = TypeVar("Solution")


class Status(IntEnum):
    """How a solve ended."""

    OPTIMAL = 0
    """Proved within `tol` by a bound on all the data."""
    CONVERGED = 1
    """Stationary, with no proof that nothing better exists."""
    LIMIT = 2
    """The best answer found before `max_iter`, `time_limit` or Ctrl-C."""
    INFEASIBLE = 3
    """No point meets the constraints."""
    UNBOUNDED = 4
    """The objective improves without end."""
    FAILED = 5
    """The method broke down, or stopped before it had any answer."""


class Record(NamedTuple):
    """One iteration in `Result.history`. `error` is what the solver compares with `tol`."""

    iteration: int
    seconds: float
    objective: Tensor
    bound: Tensor | None
    error: Tensor


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Generic[Solution]):
    """A solution and how good it is.

    `objective`, `bound`, `gap` and `status` have the batch's shape. `gap` is relative; it and `bound` are None where
    no bound exists. `status` holds `Status` values, so `result.status == Status.OPTIMAL` is a boolean tensor.
    """

    solution: Solution
    objective: Tensor
    bound: Tensor | None = None
    gap: Tensor | None = None
    status: Tensor
    iterations: int
    seconds: float
    history: tuple[Record, ...] = ()
    interrupted: bool = False
    """Whether Ctrl-C ended the solve."""

    def __repr__(self) -> str:
        counts = Counter(Status(code).name for code in self.status.flatten().tolist())
        status = ", ".join(name if self.status.ndim == 0 else f"{count} {name}" for name, count in counts.items())
        lines = [f"{type(self).__name__}: {status} after {self.iterations} iterations, {self.seconds:.3g} s"]
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name not in ("status", "iterations", "seconds", "history", "interrupted") and value is not None:
                lines.append(f"  {field.name}: {_describe(value)}")
        return "\n".join(lines)


def _describe(value: object) -> str:
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return ", ".join(f"{name} {_describe(part)}" for name, part in value._asdict().items() if part is not None)
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, Tensor):
        return str(value)
    if value.ndim == 0:
        return _describe(value.item())
    if value.ndim == 1 and len(value) <= 12:
        return f"[{', '.join(map(_describe, value.tolist()))}]"
    return f"<{' x '.join(map(str, value.shape))}>"


def status_where(finished: Tensor, success: Status, objective: Tensor) -> Tensor:
    """`success` where the solver finished and LIMIT elsewhere, but FAILED where the objective is not a number."""
    status = torch.where(finished, int(success), int(Status.LIMIT))
    return status.masked_fill(objective.isnan(), int(Status.FAILED))


def accept(result: Result[Solution], layer: str) -> Solution:
    """The solution, as calling a layer returns it: warn on LIMIT, raise on worse, and let Ctrl-C end the program."""
    if result.interrupted:
        raise KeyboardInterrupt
    if not (result.status >= Status.LIMIT).any():
        return result.solution
    for status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED):
        if (hit := result.status == status).any():
            raise SolveError(f"{layer}: {status.name}{_items(hit)}. Call solve() to inspect statuses without raising.")
    warnings.warn(
        f"{layer} stopped short of its tolerance{_items(result.status == Status.LIMIT)}, so the answer and its "
        "gradient are approximate. Raise max_iter or time_limit, or call solve() to see the gap.",
        LimitWarning,
        stacklevel=3,
    )
    return result.solution


def _items(hit: Tensor) -> str:
    if hit.ndim == 0:
        return ""
    places = [str(index[0] if hit.ndim == 1 else tuple(index)) for index in hit.nonzero().tolist()]
    more = f" and {len(places) - 10} more" if len(places) > 10 else ""
    return f" for batch items {', '.join(places[:10])}{more}"
