"""The models that a list blends, and the recipe that says how each is fitted and how much it counts."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion.ease import LARGEST_SIDE, Ease, EaseProblem
from torchopt_lab.completion.implicit import CONFIDENCE, default_ridge
from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.solve import CompletionResult
from torchopt_lab.estimators.recommending.interactions import Interactions
from torchopt_lab.modules import MatrixCompletion

_FACTOR_TOL = 1e-3
"""Further sweeps no longer change how good the lists are."""


@dataclass(frozen=True)
class Recipe:
    """The defaults are where tuning starts. Ridges are multiples of what the number of lines suggests."""

    rank: int = 64
    confidence: float = CONFIDENCE
    factor_ridge: float = 1.0
    factor_emphasis: float = 1.0
    use_features: bool = True
    ease_ridge: float = 2.0
    ease_emphasis: float = 1.0
    damping: float = 0.25
    """EASE weighs each user by their number of lines to the power of minus this."""
    ease_share: float = 0.75
    """Of the blend. The factors have the rest."""
    popularity_share: float = 0.001
    """Added on top. The least only breaks ties."""
    rarity: float = 0.1
    """The blend is multiplied by each item's count to the power of minus this. Squared errors favour the popular."""
    rating_slope: float = 0.25
    """The blend is multiplied by the sigmoid of this times (predicted rating - liked) / their spread."""


class FactorPart(NamedTuple):
    rows: Tensor
    columns: Tensor
    ridge: float
    unit: float = 1.0
    """A usual score at the top of a list."""


class EasePart(NamedTuple):
    ease: Ease
    unit: float = 1.0


class TastePart(NamedTuple):
    """Predicted ratings, as `rows @ columns.T`."""

    rows: Tensor
    columns: Tensor
    spread: float

    @classmethod
    def of(cls, factors: Factors, data: Interactions, spread: float) -> "TastePart":
        order = torch.from_numpy(data.order).to(data.device)
        columns = torch.column_stack([factors.cols, torch.ones_like(factors.col_bias), factors.col_bias])
        return cls(taste_rows(factors), columns.detach()[order], spread)


def taste_rows(factors: Factors) -> Tensor:
    return torch.column_stack([factors.rows, factors.row_bias, torch.ones_like(factors.row_bias)]).detach()


class FactorFitter(NamedTuple):
    """`features` has a row for each item, by its number."""

    features: Tensor | None
    cold_start: bool
    seed: int

    def fit(self, data: Interactions, recipe: Recipe, seconds: float | None) -> tuple[FactorPart, CompletionResult]:
        pattern, strengths = data.strengths(recipe.factor_emphasis)
        ridge = recipe.factor_ridge * default_ridge(data.edge(strengths.clamp(max=1)), recipe.confidence)
        features = self.features[data.order] if self.features is not None and recipe.use_features else None
        model = MatrixCompletion(
            data.n_items,
            min(recipe.rank, data.n_items),
            None if features is None else features.float(),
            method="implicit",
            ridge=ridge,
            confidence=recipe.confidence,
            cold_start=self.cold_start,
            tol=_FACTOR_TOL,
            time_limit=seconds,
            seed=self.seed,
        )
        result = model.fit(Observed(pattern, strengths))
        return FactorPart(result.solution.rows, result.solution.cols, ridge), result


class EaseFitter:
    """Keeps the last Gram matrix, since tuning asks for several ridges in a row."""

    def __init__(self, data: Interactions, largest_side: int = LARGEST_SIDE) -> None:
        self.data, self.largest_side = data, largest_side
        self._kept: tuple[tuple[float, float], EaseProblem, float] | None = None

    def fit(self, recipe: Recipe, *, last: bool = False) -> EasePart:
        key = recipe.ease_emphasis, recipe.damping
        if self._kept is None or self._kept[0] != key:
            self._kept = None
            matrix, counts = self.data.strengths(recipe.ease_emphasis), self.data.pattern.row_counts.float()
            weights = counts.clamp(min=1).pow(-recipe.damping)
            # The lines keep their total weight, so that the ridge keeps its meaning.
            weights *= counts.sum() / (counts @ weights)
            self._kept = key, EaseProblem(matrix, weights, self.largest_side), self.data.edge(matrix.values)
        _, problem, edge = self._kept
        if last:
            self._kept = None
        return EasePart(problem.solve(recipe.ease_ridge * edge**2, last=last))
