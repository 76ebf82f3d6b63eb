"""Interpretable completion (Li's thesis, chapter 3): the k features on which every row is best regressed."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.completion.model import Factors
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.interpretable.problem import RatedRows
from torchopt_lab.interpretable.published import cut_selector
from torchopt_lab.interpretable.result import FeatureResult
from torchopt_lab.interpretable.ridge import choose_ridge
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.subset.factor import regressions
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import Selector, TreeSelector

METHODS = {"tree": "exact", "cutplanes": "exact", "optcomplete": "stochastic"}
"""Each method's name in the cutting-plane engine."""
_SWAP_ROWS, _SWAP_ENTRIES = 200, 10_000
"""The least sample on which swaps look for a first support. The proof is always on all the rows."""
_RIDGE_ROWS, _RIDGE_ENTRIES, _RIDGE_WIDTH = 400, 100_000, 25
"""The least sample on which the ridge is chosen. Beyond this many features it has fewer entries, for the same work."""
_DIAGONAL_ROUNDING = 1e-14
"""Keeps a row's system positive definite where the user's ridge is lost in rounding."""


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `InterpretableCompletion`, less the tensors and the limits."""

    k: int
    method: str
    engine: Method


def read_settings(k: int, method: str, backend: str | BackendFactory, seed: int) -> Settings:
    k, method = checks.whole_number("k", k, 0), checks.one_of("method", method, METHODS)
    return Settings(k, method, Method(METHODS[method], None, backend, seed))


def read_ridge(ridge: float | Tensor | None) -> float | Tensor | None:
    return None if ridge is None else checks.penalty("ridge", ridge, allow_zero=False)


def check_size(n_rows: int, n_cols: int, width: int, k: int) -> None:
    """A fit holds about four copies of the features, and of each row's coefficients, in float64."""
    size = 32 * (n_cols * width + n_rows * min(k, width))
    checks.check_memory(f"Choosing {k:,} of {n_cols:,} x {width:,} features", size, "Use fewer features, or lower k.")


def settle_ridge(rows: RatedRows, settings: Settings, ridge: float | Tensor | None, budget: Budget) -> float:
    """The user's ridge, or else one chosen on held-back entries in at most half of the time."""
    rows, rules = _checked(rows, settings)
    if (given := read_ridge(ridge)) is not None:
        return float(given.detach() if isinstance(given, Tensor) else given)
    entries = min(_RIDGE_ENTRIES * _RIDGE_WIDTH // max(rows.features.shape[1], _RIDGE_WIDTH), rows.counts[1])
    sample = rows.sample(_RIDGE_ROWS, entries, settings.engine.seed)
    return choose_ridge(sample or rows, rules, settings.engine.seed, budget.share(0.5))


def prepare(
    rows: RatedRows, settings: Settings, ridge: float, budget: Budget, warm_start: Tensor | None = None
) -> Prepared[FeatureResult]:
    """The search for the features, from those in `warm_start` if given. Call it under `solving`."""
    rows, rules = _checked(rows, settings)
    device, tree = rows.pattern.device, settings.method == "tree"
    if warm_start is not None:
        warm_start = checks.index_tensor("warm_start", warm_start, rows.features.shape[1]).to(device).long().unique()
    sample = rows.sample(_SWAP_ROWS, _SWAP_ENTRIES, settings.engine.seed) if tree else None
    problem = rows.problem(ridge, None if sample is None else sample.problem(ridge))
    if not math.isfinite(problem.total + problem.ridge.sum().item()):
        raise InputError("The values or the features are too large: their squares overflow float64. Rescale them.")
    selector: Selector[Any]
    if tree:
        selector = TreeSelector(problem, rules, warm_start, settings.engine, budget, rows.processes)
    else:
        selector = cut_selector(rows, problem, ridge, rules, warm_start, settings.engine)

    def finish(run: Run[Any]) -> FeatureResult:
        with solving(device):
            selection = selector.finish(run.state, budget)
            support = rules.filled(selection.support)
            weights, contributions = _fitted(rows, problem, support, ridge)
            chosen = rows.features[:, support]
            objective = rows.objective(weights, chosen, ridge)
            factors = weights, chosen, weights.new_zeros(len(weights)), weights.new_zeros(len(chosen))
            return build_result(
                FeatureResult,
                budget,
                run.history,
                solution=Factors(*(part.to(rows.working_dtype) for part in factors)),
                **selection._replace(support=support).certificate(objective, problem.negligible, budget.tol),
                empty_rows=(rows.pattern.row_counts == 0).nonzero()[:, 0],
                empty_cols=(problem.reduce(rows.pattern.col_counts) == 0).nonzero()[:, 0],
                support=support,
                contributions=contributions,
                ridge=ridge,
            )

    return Prepared(selector, finish, budget, device, rows.reduce)


def keep_choice(model: nn.Module, result: FeatureResult) -> None:
    """Writes what a fit chose into the buffers of an `InterpretableCompletion`."""
    model.to(result.support.device)
    model.get_buffer("support").copy_(result.support)
    model.get_buffer("fitted_ridge").fill_(result.ridge)


def _checked(rows: RatedRows, settings: Settings) -> tuple[RatedRows, Rules]:
    """The rows in the objective's unit, 1 / sqrt(nm), and the rule that at most k features are chosen."""
    (n_rows, entries), (n_cols, width) = rows.counts, rows.features.shape
    if not entries:
        raise InputError("observed has no entries, so there is nothing to fit.")
    check_size(rows.pattern.n_rows, n_cols, width, settings.k)
    return replace(rows, unit=(n_rows * n_cols) ** -0.5), Rules.of(settings.k, width, rows.pattern.device)


def _fitted(rows: RatedRows, problem: Problem, support: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Each row's coefficients, and what each feature saves. The search may have had a larger ridge than this."""
    index, fits = problem.with_target(support)[None], []
    for part in problem.batches(index.numel() ** 2):
        systems = part.block(index)
        systems.diagonal(0, 2, 3)[..., :-1].mul_(1 + _DIAGONAL_ROUNDING).add_(ridge)
        fits.append(regressions(systems))
    weights = torch.cat([fit.weights[0] for fit in fits]).div_(rows.unit)
    return weights, problem.reduce(torch.stack([fit.losses[0].sum(0) for fit in fits]).sum(0))
