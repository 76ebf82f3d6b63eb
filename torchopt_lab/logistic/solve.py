"""Sparse logistic regression on the floor of `subset`: its labels, its searches, and a support's model."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.autograd import stationary
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.labels import CheckedClassWeight, row_weights, signs_of
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Status
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.state import checkpointed
from torchopt_lab.logistic import gradient, newton, swaps
from torchopt_lab.logistic.problem import Design
from torchopt_lab.logistic.search import LogisticSearch
from torchopt_lab.subset.least_squares import FittedRows, summed_loss
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import Selection, Selector
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import Call
from torchopt_lab.subset.sparse import columns_of

METHODS = ("tree", "swaps")
_FIRST_TRIALS, _LATER_TRIALS = 3, 64
"""The first round of swaps is quick, since a path of sizes takes no other. The second is thorough."""
_RESTARTS, _RESTART_WORK = 8, 2e8
"""Swaps restart so often, or less if the rows times the columns' square, for each time, would pass that work."""
_RUNAWAY = 0.05
"""If a Newton step still moves a row's score so far once f has settled, f has no minimum."""


class Classification(FittedRows):
    """The logistic loss, for a y of zeros and ones."""

    def __init__(self, rows: Rows, width: int, ridge: float | Tensor, *, intercept: bool) -> None:
        super().__init__(rows, width, ridge, intercept=intercept)
        self.design = Design(self._detached, width, self.ridge, intercept=intercept)
        self.negligible = self.design.negligible

    def selector(
        self, rules: Rules, settings: Settings, budget: Budget, start: Tensor | None, wanted: int = 1
    ) -> Selector[Any]:
        if checks.one_of("method", settings.method, METHODS) == "tree":
            return LogisticSearch(self.design, rules, start, settings.seed, wanted)
        return _Swaps(self.design, rules, start, settings.seed)

    def fitted(self, support: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The last is Newton's final step."""
        design, index = self.design, torch.nn.functional.pad(support, (0, 1), value=self.width)
        fits = newton.fit(design, index[None], (index == self.width)[None].double() * design.base_odds)
        return *design.in_original_units(support, fits.weights[0]), fits.steps[0]

    def model(self, support: Tensor) -> LinearModel:
        design = self.design
        with solving(design.device):
            weight, bias, step = self.fitted(support)
            if self.ridge == 0:
                self._refuse_separable(torch.nn.functional.pad(support, (0, 1), value=self.width), step)
        if self.wants_gradient:
            X, y, *given = self.rows.tensors
            columns, shares = columns_of(X, support), given[0].double() if given else design.weights
            inputs = columns, y.double(), shares, self._ridge_tensor
            weight, bias = gradient.attach(*inputs, weight, bias, intercept=self.intercept)
        return self._dense(support, weight, bias)

    def objective(self, model: LinearModel, support: Tensor) -> Tensor:
        fixed = LinearModel(*(stationary(part).double() for part in model))
        return summed_loss(self.rows, fixed, support, log_loss) + self._ridge_tensor * fixed.weight.square().sum()

    def _refuse_separable(self, index: Tensor, step: Tensor) -> None:
        design = self.design
        runaways = design.reduce((((step @ design.columns(index)).abs() > _RUNAWAY) & (design.weights > 0)).sum())
        if runaways:
            moving = index[:-1][step[:-1].abs() > _RUNAWAY * step[:-1].abs().max()].tolist()
            raise Separable(moving, int(runaways))


class Separable(InputError):
    """Without a ridge, some columns tell the class of some rows for certain."""

    def __init__(self, columns: list[Any], rows: int) -> None:
        self.columns, self.rows = columns, rows
        super().__init__(
            f"The classes are separable: column(s) {', '.join(map(str, columns))} tell the class of {rows:,} row(s) "
            "for certain, so at ridge 0 the weights grow without end. Give a positive ridge, or leave them out."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Separable, (self.columns, self.rows)


def log_loss(scores: Tensor, y: Tensor) -> Tensor:
    return -torch.nn.functional.logsigmoid((2 * y - 1) * scores)


def labelled(call: Call, class_weight: CheckedClassWeight) -> Call:
    """With y as zeros and ones, and the classes' weights among the rows'."""
    signs = signs_of(call.y.detach()).expand(*call.shape, -1)
    weights = row_weights(signs.reshape(call.shape.numel(), -1), call.weights, call.shape, class_weight)
    call.y = (signs > 0).to(call.X.dtype)
    call.weights = None if call.weights is None and class_weight is None else weights.reshape(signs.shape)
    return call


@checkpointed()
class LogisticSwapState(NamedTuple):
    groups: Tensor
    objective: float
    rounds: int
    """How many have been finished."""


class _Swaps:
    def __init__(self, design: Design, rules: Rules, start: Tensor | None, seed: int) -> None:
        self.design, self.rules, self.seed = design, rules, seed
        self.first = start if start is not None and rules.allow(start) else rules.forced
        work = design.rows.total * design.width * min(design.width, 10 * rules.k + 1)
        self.rounds = 2 + (min(int(_RESTART_WORK / work), _RESTARTS) if rules.k > len(rules.forced) + 1 else 0)

    def start(self) -> LogisticSwapState:
        return LogisticSwapState(self.first, math.inf, 0)

    def step(self, state: LogisticSwapState, budget: Budget) -> LogisticSwapState:
        design, generator = self.design, randomness.stream(self.seed, state.rounds) if state.rounds > 1 else None
        found, in_time = swaps.improve(
            design,
            self.rules,
            swaps.fitted(design, self.rules, [state.groups]),
            _LATER_TRIALS if state.rounds else _FIRST_TRIALS,
            lambda: design.rows.processes.any(budget.remaining == 0),
            generator,
        )
        best = (found.groups, found.value) if found.value < state.objective else state[:2]
        return LogisticSwapState(*best, state.rounds + in_time)

    def measure(self, state: LogisticSwapState) -> Measure:
        return Measure(
            *self.design.penalty.new_tensor([state.objective, math.inf if state.rounds < self.rounds else 0])
        )

    def finish(self, state: LogisticSwapState, budget: Budget) -> Selection:
        support = self.rules.groups.columns(state.groups).sort().values
        return Selection(support, None, Status.LIMIT if state.rounds < self.rounds else Status.CONVERGED)
