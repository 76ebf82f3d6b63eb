"""A whole solve in one process, from checked inputs to a differentiable `Result`."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.result import Record, Result
from torchopt_lab.svm import gradient
from torchopt_lab.svm.blocks import MAX_DENSE_WIDTH, as_block, split
from torchopt_lab.svm.fitting import Method
from torchopt_lab.svm.inputs import Inputs
from torchopt_lab.svm.intercept import optimal_interval
from torchopt_lab.svm.interior import head_start
from torchopt_lab.svm.newton import NewtonState
from torchopt_lab.svm.rows import Rows

_SMALL_CELLS = 2**15
_DENSE_CELLS = 2**22


def solve(
    inputs: Inputs, fit_intercept: bool, method: Method, budget: Budget, warm_start: LinearModel | None
) -> Result[LinearModel]:
    X, tol = inputs.X, budget.tol
    with solving(X.device):
        rows = _rows(X.detach(), inputs.signs, inputs.costs.detach(), fit_intercept)
        small = rows.count * rows.center.shape[1] <= _SMALL_CELLS
        # A few more steps solve a small problem exactly, and its output then varies as its gradient says.
        aim = copy.copy(budget)
        aim.limits = replace(budget.limits, tol=0.0 if small and method.name == "newton" else tol)
        solver, first = method.solver(rows, warm_start), None
        if small and method.name == "newton" and len(inputs.signs) > 1 and warm_start is None and budget.remaining:
            first = head_start(rows, solver.start())
        outcome = run(solver, aim, first)
        budget.interrupted, state = aim.interrupted, outcome.state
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
