"""The SVM's one fit, which the layer and the trainer share: from checked inputs to a differentiable `Result`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.inputs import read_linear_start
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits, Run, Solver
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.svm import auto, certificate, coordinates, gradient
from torchopt_lab.svm.dual_descent import DualDescent, DualState
from torchopt_lab.svm.inputs import Inputs
from torchopt_lab.svm.intercept import optimal_interval
from torchopt_lab.svm.newton import Newton, NewtonState
from torchopt_lab.svm.planes import Planes, published_sample_size
from torchopt_lab.svm.problem import Problem

METHODS = ("auto", "newton", "coordinate", "exact", "stochastic")

_STEPS, _CUTS = 2000, 10_000
"""The default `max_iter`, which only ends a run that has stalled."""
_STRETCHES_IN_TOL = (1 / 64, 1 / 4)
"""Stretching a point by t raises its penalty by about 2 t of itself, so these leave room in the tolerance."""
_STRETCHES_IN_ROUNDINGS = (8, 512, 32768)
"""Stretches beyond the tolerance prove nothing, but they still save a model that rounding has ruined."""


@dataclass(frozen=True)
class Method:
    """The checked choice of algorithm."""

    name: str = "auto"
    sample_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, METHODS)
        object.__setattr__(self, "seed", checks.whole_number("seed", self.seed, 0))
        if self.sample_size is not None:
            object.__setattr__(self, "sample_size", checks.whole_number("sample_size", self.sample_size, 1))
            if self.name != "stochastic":
                raise InputError(f"method={self.name!r} takes no samples. Leave sample_size out, or use 'stochastic'.")

    def limits(self, tol: float, max_iter: int | None, time_limit: float | None) -> Limits:
        default = _CUTS if self.name in ("exact", "stochastic") else _STEPS
        return Limits(tol, default if max_iter is None else max_iter, time_limit)

    def rows_per_cut(self, count: int) -> int:
        return (self.sample_size or published_sample_size(count)) if self.name == "stochastic" else count


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SVMResult(Result[LinearModel]):
    """The `Result` of an SVM."""

    method: str
    """What ran. `coordinate+newton` says that `auto` found the first too slow, and went on with the second."""


def solve(
    inputs: Inputs, fit_intercept: bool, method: Method, budget: Budget, warm_start: LinearModel | None = None
) -> SVMResult:
    return prepare(inputs, fit_intercept, method, budget, warm_start).solve()


def prepare(
    inputs: Inputs, fit_intercept: bool, method: Method, budget: Budget, warm_start: LinearModel | None = None
) -> Prepared[SVMResult]:
    """All processes call it together, each with its own rows."""
    device, name = inputs.signs.device, auto.first_method(inputs) if method.name == "auto" else method.name
    reduce = inputs.processes.reduce
    if warm_start is not None:
        warm_start = read_linear_start(warm_start, inputs.shape, inputs.X.shape[-1], device)
    if name == "coordinate" and not inputs.is_whole:
        if not isinstance(inputs.X, Tensor):
            raise InputError("method='coordinate' needs all the rows in memory. To stream them, use 'auto'.")
        inputs = coordinates.gathered(inputs)
    centred = cache(partial(coordinates.build_problem, inputs, fit_intercept))
    with solving(device):
        first = coordinates.build_by_rows(inputs, fit_intercept) if name == "coordinate" else centred()
        start = None if warm_start is None else first.point(warm_start)
        solver: Solver[Any]
        aim = budget
        if name == "coordinate":
            descent = DualDescent(first, start, method.seed)
            solver = auto.DescentThenNewton(descent, centred) if method.name == "auto" else descent
        elif name != "newton":
            solver = Planes(first, start, method.rows_per_cut(first.count), method.seed)
        elif coordinates.is_small(first.count, first.width):
            # A few more steps solve a small problem exactly, and its output then varies as its gradient says.
            aim, cold_batch = budget.aiming_at(0.0), len(inputs.signs) > 1 and start is None
            solver = Newton(first, start, cold_batch and not inputs.processes.any(budget.remaining == 0))
        else:
            solver = Newton(first, start)

    def finish(ended: Run[Any]) -> SVMResult:
        with solving(device):
            problem = first if isinstance(ended.state, DualState) else centred()
            ran = replace(method, name=name) if problem is first else Method("newton")
            point, dtype = _final_point(problem, ended.state), torch.promote_types(inputs.dtype, torch.float32)
            result = _result(problem, ran, point, ended, budget, dtype)
        if problem is not first:
            result = replace(result, method=f"{name}+{ran.name}")
        X, costs = inputs.X, inputs.costs
        if torch.is_grad_enabled() and isinstance(X, Tensor) and (X.requires_grad or costs.requires_grad):
            with solving(device):
                point = point if problem is centred() else centred().point(problem.model(point, torch.float64))
            state = ended.state if isinstance(ended.state, NewtonState) else None
            solved = gradient.Solved(centred(), state, point, Limits(0.0, _STEPS, budget.limits.time_limit))
            result = replace(result, solution=gradient.attach(result.solution, X, costs, solved))
        return unflatten(result, inputs.shape)

    def moved(change: Callable[[Problem, Any], Any], state: Any) -> Any:
        return state if isinstance(state, DualState) else change(centred(), state)

    stored, restored = partial(moved, coordinates.to_checkpoint), partial(moved, coordinates.from_checkpoint)
    return Prepared(solver, finish, aim, device, reduce, to_checkpoint=stored, from_checkpoint=restored)


def _final_point(problem: Problem, state: Any) -> Tensor:
    """The best point, with a free intercept in the middle of its interval. That takes a sort of all the rows."""
    is_exact = isinstance(state, NewtonState) and state.exact.any()
    if problem.fit_intercept and (is_exact or coordinates.is_small(problem.count, problem.width)):
        return optimal_interval(problem, state.best).middle
    best: Tensor = state.best
    return best


def _result(
    problem: Problem, method: Method, point: Tensor, ended: Run[Any], budget: Budget, dtype: torch.dtype
) -> SVMResult:
    """With one batch dimension. The objective and the gap are those of the model as rounded to `dtype`."""
    sampled = method.rows_per_cut(problem.count) < problem.count
    bound = certificate.bound_near(problem, point) if sampled else ended.state.bound
    model, objective = _rounded(problem, point, bound, budget.tol, dtype)
    gap = certificate.relative_gap(objective, bound)
    if method.name == "stochastic":
        status = status_where(ended.finished, Status.CONVERGED, objective)
    else:
        status = status_where(gap <= budget.tol, Status.OPTIMAL, objective)
    bound = torch.minimum(bound, objective)
    figures = {"objective": objective, "bound": bound, "gap": gap, "status": status}
    return build_result(SVMResult, budget, ended.history, solution=model, method=method.name, **figures)


def _rounded(
    problem: Problem, point: Tensor, bound: Tensor, tol: float, dtype: torch.dtype
) -> tuple[LinearModel, Tensor]:
    """Rounding can leave margin rows just short, which a large C magnifies. A slightly longer point clears them."""

    def evaluate(candidate: Tensor) -> tuple[LinearModel, Tensor]:
        model = problem.model(candidate, dtype)
        return model, problem.objective(model.weight.double(), problem.slacks(problem.point(model)))

    model, objective = evaluate(point)
    eps = torch.finfo(dtype).eps
    within_tol = [tol * factor for factor in _STRETCHES_IN_TOL]
    beyond_tol = [eps * factor for factor in _STRETCHES_IN_ROUNDINGS if eps * factor > within_tol[-1]]
    for stretch in within_tol + beyond_tol:
        unproved = certificate.relative_gap(objective, bound) > tol
        if not unproved.any():
            break
        longer, value = evaluate(point * (1 + stretch))
        take = unproved & (value < objective)
        model = LinearModel(longer.weight.where(take[:, None], model.weight), longer.bias.where(take, model.bias))
        objective = value.where(take, objective)
    return model, objective
