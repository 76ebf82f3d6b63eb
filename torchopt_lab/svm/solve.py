"""A whole solve in one process, from checked inputs to a differentiable `Result`."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits, Run, Solver, run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.result import Record, Result, Status, status_where
from torchopt_lab.svm import certificate, gradient
from torchopt_lab.svm.blocks import MAX_DENSE_WIDTH, as_block, split
from torchopt_lab.svm.inputs import Inputs
from torchopt_lab.svm.intercept import optimal_interval
from torchopt_lab.svm.interior import head_start
from torchopt_lab.svm.newton import Newton, NewtonState
from torchopt_lab.svm.planes import Planes, published_sample_size
from torchopt_lab.svm.rows import Rows

_SMALL_CELLS = 2**15
_DENSE_CELLS = 2**22


METHODS = ("newton", "exact", "stochastic")


@dataclass(frozen=True)
class Method:
    name: str = "newton"
    sample_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, METHODS)
        object.__setattr__(self, "seed", checks.whole_number("seed", self.seed, 0))
        if self.sample_size is not None:
            object.__setattr__(self, "sample_size", checks.whole_number("sample_size", self.sample_size, 1))
            if self.name != "stochastic":
                raise InputError(f"method={self.name!r} takes no samples. Leave sample_size out, or use 'stochastic'.")

    @property
    def default_max_iter(self) -> int:
        return 2000 if self.name == "newton" else 10_000

    def solver(self, rows: Rows, warm_start: LinearModel | None = None) -> Solver[Any]:
        """`warm_start` has one batch dimension."""
        start = None if warm_start is None else rows.point(warm_start)
        if self.name == "newton":
            return Newton(rows, start)
        return Planes(rows, start, self._rows_per_cut(rows), self.seed)

    def result(self, rows: Rows, outcome: Run[Any], budget: Budget, dtype: torch.dtype) -> Result[LinearModel]:
        """With one batch dimension. The objective and the gap are those of the model as rounded to `dtype`."""
        point, bound = outcome.state.best, outcome.state.bound
        if self._rows_per_cut(rows) < rows.count:
            bound = _bound_near(rows, point)
        model, objective = _rounded(rows, point, bound, budget.tol, dtype)
        gap = certificate.relative_gap(objective, bound)
        if self.name == "stochastic":
            status = status_where(outcome.finished, Status.CONVERGED, objective)
        else:
            status = status_where(gap <= budget.tol, Status.OPTIMAL, objective)
        return Result(
            solution=model,
            objective=objective,
            bound=torch.minimum(bound, objective),
            gap=gap,
            status=status,
            iterations=len(outcome.history),
            seconds=budget.seconds,
            history=outcome.history,
            interrupted=budget.interrupted,
        )

    def _rows_per_cut(self, rows: Rows) -> int:
        return (self.sample_size or published_sample_size(rows.count)) if self.name == "stochastic" else rows.count


def _bound_near(rows: Rows, point: Tensor) -> Tensor:
    """The best bound on all data among the duals that rounded corners of several widths give at this point."""
    slacks = rows.slacks(point)
    duals = ((slacks / width + 0.5).clamp_(0, 1).mul_(rows.costs) for width in (2.0, 0.5, 0.1, 0.01))
    return torch.stack([certificate.dual_bound(rows, rows.class_pulls(own)) for own in duals]).amax(0)


def _rounded(rows: Rows, point: Tensor, bound: Tensor, tol: float, dtype: torch.dtype) -> tuple[LinearModel, Tensor]:
    """Rounding can leave margin rows just short, which a large C magnifies. A slightly longer point clears them."""

    def evaluate(candidate: Tensor) -> tuple[LinearModel, Tensor]:
        model = rows.model(candidate, dtype)
        return model, certificate.objective(rows, model.weight.double(), rows.slacks(rows.point(model)))

    model, objective = evaluate(point)
    # Stretches beyond the tolerance prove nothing, but they still save a model that rounding has ruined.
    eps = torch.finfo(dtype).eps
    for stretch in (tol / 64, tol / 4, *(eps * factor for factor in (8, 512, 32768) if eps * factor > tol / 4)):
        short = certificate.relative_gap(objective, bound) > tol
        if not short.any():
            break
        longer, value = evaluate(point * (1 + stretch))
        take = short & (value < objective)
        model = LinearModel(longer.weight.where(take[:, None], model.weight), longer.bias.where(take, model.bias))
        objective = value.where(take, objective)
    return model, objective


def solve(
    inputs: Inputs, fit_intercept: bool, method: Method, budget: Budget, warm_start: LinearModel | None
) -> Result[LinearModel]:
    X, tol = inputs.X, budget.tol
    with solving(X.device):
        rows = _rows(X.detach(), inputs.signs, inputs.costs.detach(), fit_intercept)
        small = rows.count * rows.center.shape[1] <= _SMALL_CELLS
        # A few more steps solve a small problem exactly, and its output then varies as its gradient says.
        aim = budget.aiming_at(0.0 if small and method.name == "newton" else tol)
        solver, first = method.solver(rows, warm_start), None
        if small and method.name == "newton" and len(inputs.signs) > 1 and warm_start is None and budget.remaining:
            first = head_start(rows, solver.start())
        outcome = run(solver, aim, first)
        state = outcome.state
        newton_state = state if isinstance(state, NewtonState) else None
        if fit_intercept and (small or (newton_state is not None and newton_state.exact.any())):
            outcome = replace(outcome, state=replace(state, best=optimal_interval(rows, state.best).middle))
        result = method.result(rows, outcome, budget, working_dtype(X))
    model = result.solution
    if torch.is_grad_enabled() and (X.requires_grad or inputs.costs.requires_grad):
        limits = Limits(0.0, Method().default_max_iter, budget.limits.time_limit)
        model = gradient.attach(model, X, inputs.costs, gradient.Solved(rows, newton_state, state.best, limits))
    return _reshaped(replace(result, solution=model), inputs.shape)


def _rows(X: Tensor, signs: Tensor, costs: Tensor, fit_intercept: bool) -> Rows:
    count, width = X.shape[-2:]
    if X.is_sparse and count * width <= _DENSE_CELLS:
        X = X.to_dense()
    # Subtracting a large mean once is more accurate than doing so in every product.
    offset = X[..., :1024, :].double().mean(-2) if fit_intercept and not X.is_sparse else None
    if X.is_sparse or count >= width or count > MAX_DENSE_WIDTH:
        return replace(Rows.of(split(X, len(signs), offset), signs, costs, fit_intercept), offset=offset)
    # The weights lie in the span of the rows, so wide data becomes square.
    basis, triangle = torch.linalg.qr(as_block(X, offset).columns)
    return replace(Rows.of(split(triangle.mT, len(signs)), signs, costs, fit_intercept), offset=offset, basis=basis)


def _reshaped(result: Result[LinearModel], shape: torch.Size) -> Result[LinearModel]:
    def optional(values: Tensor | None) -> Tensor | None:
        return None if values is None else values.view(shape)

    weight, bias = result.solution
    return replace(
        result,
        solution=LinearModel(weight.view(*shape, -1), bias.view(shape)),
        objective=result.objective.view(shape),
        bound=optional(result.bound),
        gap=optional(result.gap),
        status=result.status.view(shape),
        history=tuple(
            Record(iteration, seconds, objective.view(shape), optional(bound), error.view(shape))
            for iteration, seconds, objective, bound, error in result.history
        ),
    )
