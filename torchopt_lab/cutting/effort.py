"""Dense factorisations cannot be stopped, so one is begun only if it should end in time."""

from torchopt_lab.core.loop import Budget

_SECONDS_PER_TERM = 3e-9
"""For each of the n^2 (n + m) terms of a constrained least-squares problem: twice what SciPy takes on one core."""
_GRACE = 0.1
"""Seconds. Work this short is never worth an unfinished answer."""


def dense_seconds(variables: int, constraints: int) -> float:
    return _SECONDS_PER_TERM * variables**2 * (variables + constraints)


def fits(seconds: float, budget: Budget) -> bool:
    return seconds <= budget.remaining + _GRACE
