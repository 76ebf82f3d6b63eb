"""l_p regression: on all the rows or on a Lewis-weight sample, with its duality gap."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import stationary
from torchopt_lab.core.finishing import build_result, graded
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits, Run, run
from torchopt_lab.core.precision import TINY, solving, working_dtype
from torchopt_lab.core.result import Result
from torchopt_lab.lewis.basis import Basis, Fit
from torchopt_lab.lewis.gradient import Coefficients
from torchopt_lab.lewis.least_absolute import LeastAbsolute
from torchopt_lab.lewis.newton import Newton
from torchopt_lab.lewis.outliers import sharpened
from torchopt_lab.lewis.sampling import RowSample, sample_rows, sampling_tol
from torchopt_lab.lewis.weights import lewis_weights
from torchopt_lab.linalg.norms import lengths
from torchopt_lab.linalg.whitening import resolution

_SINGLE_TOL = 1e-5
"""The gap that a float32 model is allowed for its rounding."""
_SAMPLING_PASSES = 100
"""A backstop: rough weights sample as well as exact ones."""
_MOST_CANCELLATION = 100
"""A fit counts as exact only if its terms are at most this many times the size of y."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LpResult(Result[LinearModel]):
    """`objective` is |X w + b - y|_p on all the rows, and `gap` is 1 - bound / objective."""

    sample_size: Tensor | None = None
    """How many rows a sampled fit kept."""


@dataclass(frozen=True)
class Regression:
    p: float
    fit_intercept: bool
    sample_size: int | None
    seed: int

    def solve(self, X: Tensor, y: Tensor, budget: Budget, start: Tensor | None) -> LpResult:
        """X is (B, m, k) or (1, m, k), and y (B, m). `start` holds a warm start's predictions."""
        dtype, least = working_dtype(X, y), resolution(X.dtype)
        X, y = X.double(), y.double()
        design, target = X, y
        if self.fit_intercept:
            # The median, since subtracting the mean of a wild outlier would round the other rows away.
            center, level = _center(X.detach()), y.detach().median(1, keepdim=True).values
            design, target = torch.cat([X - center, torch.ones_like(X[..., :1])], -1), y - level
            start = None if start is None else start - level
        with solving(X.device):
            whole = basis = Basis.of(design.detach(), target.detach(), self.p, least)
            sample = None if self.sample_size is None else self._sample(whole, self.sample_size, budget)
            if least > resolution(X.dtype) and whole.missing.any():
                # The fit leaves out directions that float32 cannot use, but the bound must allow for them.
                finer = Basis.of(design.detach(), target.detach(), self.p, resolution(X.dtype))
                whole = whole if torch.equal(finer.missing, whole.missing) else finer
            own_bound = sample is None and whole is basis
        if sample is not None:
            design, target = sample.apply(design), sample.apply(target.unsqueeze(-1))[..., 0]
            start = None if start is None else sample.apply(start.unsqueeze(-1))[..., 0]
        with solving(X.device):
            if sample is not None:
                basis = Basis.of(design.detach(), target.detach(), self.p, least)
            outcome = _minimise(basis, budget, start)
            fit = outcome.state.fit
            if self.p == 1:
                basis, fit = sharpened(basis, fit, target.detach(), outcome.finished, budget)

        weight = Coefficients.apply(design.expand(len(y), -1, -1), target, basis, fit)
        bias = torch.zeros_like(y[:, 0])
        if self.fit_intercept:
            weight, bias = weight[:, :-1], weight[:, -1] + level[:, 0] - (weight[:, :-1] * center[:, 0]).sum(1)
        model = LinearModel(weight.to(dtype), bias.to(dtype))
        return self._certified(model, X, y, whole, fit, own_bound, sample, outcome, budget)

    def _sample(self, basis: Basis, size: int, budget: Budget) -> RowSample:
        """By the Lewis weights of [X y]. Each item has its own rank, so they are found one at a time."""
        weights = []
        for columns, target, missing, exact in zip(
            basis.columns, basis.target, basis.missing, basis.exact, strict=True
        ):
            spanning = torch.cat([columns, target[None]])[~torch.cat([missing, exact[None]])].mT
            if spanning.shape[1] == 0:
                spanning = torch.ones_like(target).unsqueeze(1)
            rough = Budget(Limits(sampling_tol(self.p), _SAMPLING_PASSES), budget)
            weights.append(lewis_weights(spanning[None], self.p, "momentum", rough).solution)
        return sample_rows(torch.cat(weights), self.p, size, self.seed)

    def _certified(
        self,
        model: LinearModel,
        X: Tensor,
        y: Tensor,
        whole: Basis,
        fit: Fit,
        own_bound: bool,
        sample: RowSample | None,
        outcome: Run[Any],
        budget: Budget,
    ) -> LpResult:
        """Measures the model as it is returned, on all the rows. With `own_bound`, the fit's bound is for `whole`."""
        weight, bias = model.weight.double().unsqueeze(-1), model.bias.double().unsqueeze(-1)
        # The model is held fixed here, by the envelope theorem, unless a sample chose it.
        if sample is None:
            weight, bias = stationary(weight), stationary(bias)
        errors = (X @ weight)[..., 0] + bias - y
        objective = lengths(errors, 1, self.p)[:, 0]
        with solving(X.device):
            bound = fit.bound
            if not own_bound:
                unit = errors / errors.abs().amax(1, keepdim=True).clamp(min=TINY)
                spread = fit.slope
                if sample is not None:
                    spread = torch.zeros_like(errors).scatter_add_(1, sample.rows, spread * sample.scale)
                bound = torch.maximum(whole.bound(unit.sign() * unit.abs().pow(self.p - 1)), whole.bound(spread))
            bound = torch.minimum(bound * whole.scale[:, 0], objective) * (1 - whole.rounding)
            rounding = lengths((X.abs() @ weight.abs())[..., 0] + bias.abs() + y.abs(), 1, self.p)[:, 0]
            # Huge terms that cancel would otherwise excuse any fit.
            rounding = torch.minimum(rounding, _MOST_CANCELLATION * lengths(y, 1, self.p)[:, 0])
            exact = objective <= 32 * torch.finfo(torch.float64).eps * rounding
            exact |= objective <= torch.finfo(model.weight.dtype).eps * rounding
            gap = (1 - bound / objective).masked_fill_(exact, 0.0)
        if sample is None and self.p == 1:
            # Errors that are zero have no sign; the dual solution is the derivative.
            objective = objective.detach() + (fit.slope * (errors - errors.detach())).sum(1)
        tol = budget.tol if model.weight.dtype == torch.float64 else max(budget.tol, _SINGLE_TOL)
        return build_result(
            LpResult,
            budget,
            outcome.history,
            solution=model,
            objective=objective,
            bound=bound,
            gap=gap,
            status=graded(gap, tol, outcome.finished),
            sample_size=None if sample is None else (sample.scale > 0).sum(1),
        )


def _center(values: Tensor) -> Tensor:
    """The mean over the rows, taken about the first so that a constant column becomes exactly zero."""
    return values[:, :1] + (values - values[:, :1]).mean(1, keepdim=True)


def _minimise(basis: Basis, budget: Budget, start: Tensor | None) -> Run[Any]:
    first = torch.zeros_like(basis.least_squares)
    if start is not None:
        warm = (basis.reduce(start) - basis.least_squares) / basis.scale
        helps = basis.norm(basis.errors(warm)) < basis.norm(basis.target)
        first = torch.where(helps.unsqueeze(1), warm, first)
    solver: Any = (LeastAbsolute if basis.p == 1 else Newton)(basis, first)
    return run(solver, budget)
