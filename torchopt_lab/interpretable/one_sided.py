"""Interpretable completion (Li's thesis, chapter 3): the k features on which every row is best regressed."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion.model import Factors
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Record
from torchopt_lab.core.rows import Sample
from torchopt_lab.cutting import outer_approximation as engine
from torchopt_lab.interpretable.grams import RatedRows
from torchopt_lab.interpretable.result import FeatureResult
from torchopt_lab.interpretable.ridge import choose_ridge
from torchopt_lab.subset.factor import regressions
from torchopt_lab.subset.problem import Problem
from torchopt_lab.subset.published import SubsetOracle
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import CutSelector, Selection, Selector, TreeSelector

# Each method's name in the engine.
METHODS = {"tree": "exact", "cutplanes": "exact", "optcomplete": "stochastic"}
_PUBLISHED_ROWS = 100
_SWAP_ROWS, _SWAP_ENTRIES = 200, 10_000
_RIDGE_ROWS, _RIDGE_ENTRIES = 400, 100_000


def sample_shape(n_rows: int, n_cols: int, entries: int, k: int) -> tuple[int, int]:
    """OptComplete's g rows, and f columns in each."""
    rows, root = min(_PUBLISHED_ROWS, n_rows), math.sqrt(n_rows * n_cols)
    return rows, min(n_cols, max(math.ceil(k * root * math.log(root) * root**2 / (entries * rows)), 1))


def check_size(n_rows: int, n_cols: int, width: int, k: int) -> None:
    """A fit holds a few copies of the features, and of each row's coefficients, in float64."""
    size = 32 * (n_cols * width + n_rows * min(k, width))
    checks.check_memory(f"Choosing {k:,} of {n_cols:,} x {width:,} features", size, "Use fewer features, or lower k.")


class FeatureChoice:
    """One fit, set up: `selector` is the solver to drive, and `result` reads its answer."""

    def __init__(
        self,
        rows: RatedRows,
        k: int,
        ridge: float | None,
        name: str,
        method: engine.Method,
        budget: Budget,
        warm_start: Tensor | None = None,
    ) -> None:
        (n_rows, entries), (n_cols, width) = rows.counts, rows.features.shape
        if not entries:
            raise InputError("observed has no entries, so there is nothing to fit.")
        check_size(rows.pattern.n_rows, n_cols, width, k)
        self.rows = rows = replace(rows, unit=(n_rows * n_cols) ** -0.5)
        self.rules, self.seed = Rules.of(k, width, rows.pattern.device), method.seed
        if ridge is None:
            most = min(_RIDGE_ENTRIES * 25 // max(width, 25), entries)
            ridge = choose_ridge(self._few(_RIDGE_ROWS, most) or rows, self.rules, self.seed, budget.share(0.5))
        self.ridge, few = ridge, self._few(_SWAP_ROWS, _SWAP_ENTRIES) if name == "tree" else None
        self.problem = rows.problem(ridge, None if few is None else few.problem(ridge))
        if not math.isfinite(self.problem.total + self.problem.ridge.sum().item()):
            raise InputError("The values or the features are too large: their squares overflow float64. Rescale them.")
        self.selector: Selector[Any]
        processes = rows.processes
        if name == "tree":
            self.selector = TreeSelector(self.problem, self.rules, warm_start, method, budget, processes)
            return
        self.sampled_shape = sample_shape(n_rows, n_cols, entries, self.rules.k)
        oracle = SubsetOracle(self.problem, strong=False, n_rows=n_rows * n_cols, estimate=self._estimate)
        method = replace(method, sample_size=math.prod(self.sampled_shape))
        self.selector = CutSelector(oracle, self.rules, warm_start, method, processes)

    def result(self, selection: Selection, budget: Budget, history: tuple[Record, ...]) -> FeatureResult:
        """In float64."""
        rows, problem = self.rows, self.problem
        support = self.rules.filled(selection.support)
        index = problem.with_target(support)[None]

        def as_written(matrices: Tensor) -> Tensor:
            """With the user's ridge, where the search may have had a larger one."""
            matrices.diagonal(0, 2, 3)[..., :-1].mul_(1 + 1e-14).add_(self.ridge)
            return matrices

        parts = [regressions(as_written(part.block(index))) for part in problem.parts(index.numel() ** 2)]
        weights = torch.cat([part.weights[0] for part in parts]).div_(rows.unit)
        chosen = rows.features[:, support]
        objective = rows.objective(weights, chosen, self.ridge)
        zeros = weights.new_zeros(len(weights)), weights.new_zeros(len(rows.features))
        return FeatureResult(
            solution=Factors(weights, chosen, *zeros),
            **selection._replace(support=support).judged(objective, problem.negligible, budget.tol),
            iterations=len(history),
            seconds=budget.seconds,
            history=history,
            interrupted=budget.interrupted,
            empty_rows=(rows.pattern.row_counts == 0).nonzero()[:, 0],
            empty_cols=(problem.reduce(rows.pattern.col_counts) == 0).nonzero()[:, 0],
            support=support,
            contributions=problem.reduce(torch.stack([part.losses[0].sum(0) for part in parts]).sum(0)),
            ridge=self.ridge,
        )

    def _few(self, least_rows: int, least_entries: int) -> RatedRows | None:
        """A sample with this many rows and entries, or None if that would save little."""
        n_rows, entries = self.rows.counts
        count = max(least_rows, least_entries * n_rows // entries)
        worthwhile = 5 * count < n_rows or not self.rows.pattern.in_memory
        return self.rows.some_rows(count, self.seed, 0, 5) if worthwhile else None

    def _estimate(self, sample: Sample) -> Problem:
        """Each entry stays with probability f/m. Weighting those that do keeps the ridge in proportion."""
        count, cols = self.sampled_shape
        share = cols / len(self.rows.features)
        rows = self.rows.some_rows(count, sample.seed, sample.draw, 0).split(share, sample.seed, sample.draw, 1)[0]
        return replace(rows, unit=rows.unit / math.sqrt(share), hold=False).problem(self.ridge * share)
