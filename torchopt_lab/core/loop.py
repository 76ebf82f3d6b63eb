"""The one loop that drives every iterative solver: tolerance, limits, history, progress and Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.reduce import Reduce, one_process
from torchopt_lab.core.result import Record

State = TypeVar("State")


@dataclass(frozen=True)
class Limits:
    """When to stop. None means no limit."""

    tol: float
    max_iter: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        # Plain Python numbers, because a NumPy scalar in a saved model would not load.
        object.__setattr__(self, "tol", checks.real_number("tol", self.tol, allow_zero=True))
        if self.max_iter is not None:
            object.__setattr__(self, "max_iter", checks.whole_number("max_iter", self.max_iter, 1))
        if self.time_limit is not None:
            seconds = checks.real_number("time_limit", self.time_limit, allow_zero=True, allow_infinity=True)
            object.__setattr__(self, "time_limit", seconds)


_excused_seconds = 0.0


def clock() -> float:
    """The seconds that count towards a time limit."""
    return time.perf_counter() - _excused_seconds


@contextmanager
def off_the_clock() -> Iterator[None]:
    """For work that is done once and belongs to no solve, such as compiling."""
    global _excused_seconds
    started = clock()
    try:
        yield
    finally:
        _excused_seconds = time.perf_counter() - started


class Budget:
    """The limits of one solve and its clock. Make it before any set-up, so that one deadline covers everything."""

    def __init__(self, limits: Limits, whole: "Budget | None" = None) -> None:
        self.limits, self._whole = limits, whole
        self._interrupted, self._started = False, clock()

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C was pressed, in this solve or in any other part of the whole."""
        return self._interrupted if self._whole is None else self._whole.interrupted

    def interrupt(self) -> None:
        self._interrupted = True
        if self._whole is not None:
            self._whole.interrupt()

    @property
    def tol(self) -> float:
        return self.limits.tol

    @property
    def seconds(self) -> float:
        return clock() - self._started

    @property
    def remaining(self) -> float:
        """Seconds left: none after Ctrl-C, infinite without a time limit. A long step should watch this."""
        if self.interrupted or (self._whole is not None and self._whole.remaining == 0):
            return 0.0
        return math.inf if self.limits.time_limit is None else max(self.limits.time_limit - self.seconds, 0.0)

    def share(self, fraction: float) -> "Budget":
        """A budget for one of several solves, with this share of the time left. Ctrl-C on the whole ends it too."""
        return Budget(replace(self.limits, time_limit=self.remaining * fraction), self)

    def aiming_at(self, tol: float) -> "Budget":
        """The same limits and clock, with another tolerance."""
        aim = Budget(replace(self.limits, tol=tol), self)
        aim._started = self._started
        return aim


class Measure(NamedTuple):
    """How far a state has come, in the batch's shape. An item is finished once `error <= tol`."""

    objective: Tensor
    error: Tensor
    bound: Tensor | None = None


class Solver(Protocol[State]):
    """An algorithm bound to its data. All that changes lives in the state, as tensors and plain values."""

    def start(self) -> State: ...

    def step(self, state: State, budget: Budget) -> State: ...

    def measure(self, state: State) -> Measure: ...


@dataclass(frozen=True)
class Run(Generic[State]):
    state: State
    finished: Tensor
    history: tuple[Record, ...]


Watcher = Callable[[Record], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watch(watcher: Watcher | None) -> Iterator[None]:
    """Shows `watcher` each iteration of the solves made inside the block."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def as_recorded(record: Record) -> Record:
    return record


def run(
    solver: Solver[State],
    budget: Budget,
    state: State | None = None,
    reduce: Reduce = one_process,
    shown: Callable[[Record], Record] = as_recorded,
) -> Run[State]:
    """Steps until every item is finished or a limit is met. At least one step is taken, so an answer exists."""
    history: list[Record] = []
    with deferred_interrupt(budget):
        with watch(None):
            current, over = solver.start() if state is None else state, False
        while not over:
            current, over = advance(solver, current, budget, history, reduce, shown)
    return Run(current, history[-1].error <= budget.tol, tuple(history))


def advance(
    solver: Solver[State],
    state: State,
    budget: Budget,
    history: list[Record],
    reduce: Reduce,
    shown: Callable[[Record], Record] = as_recorded,
) -> tuple[State, bool]:
    """One step for any driver, recorded in `history`. Returns the new state, and whether the run is over."""
    watcher, iteration = _watcher.get(), history[-1].iteration + 1 if history else 1
    # A solve nested in a step is not progress of this one.
    with watch(None):
        state = solver.step(state, budget)
        objective, error, bound = solver.measure(state)
        history.append(shown(Record(iteration, budget.seconds, objective, bound, error)))
        if watcher is not None:
            watcher(history[-1])
    # An item whose error is NaN has broken down, and is not waited for.
    over = ~(error > budget.tol).any() | (budget.remaining == 0 or iteration == budget.limits.max_iter)
    # Clocks and signals differ between processes, so any one of them stops all.
    return state, bool(reduce(over.float()))


@contextmanager
def deferred_interrupt(budget: Budget) -> Iterator[None]:
    """The first Ctrl-C spends the budget, so the step ends with a whole state. The second raises as usual."""
    main_thread = threading.current_thread() is threading.main_thread()
    if not main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def spend_budget(*_: object) -> None:
        budget.interrupt()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, spend_budget)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
