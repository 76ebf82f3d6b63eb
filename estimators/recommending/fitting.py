"""From a dataset to a `Service`: the model of ratings, the tuning of the lists, and their fit on all the lines."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchopt_lab.completion.solve import CompletionResult
from torchopt_lab.core.errors import SolveError
from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Status
from torchopt_lab.estimators.recommending import tuning
from torchopt_lab.estimators.recommending.evaluation import held_out
from torchopt_lab.estimators.recommending.interactions import Interactions, Scale
from torchopt_lab.estimators.recommending.parts import EaseFitter, FactorFitter, Recipe, TastePart
from torchopt_lab.estimators.recommending.predictor import RatingPredictor
from torchopt_lab.estimators.recommending.ranker import Ranker
from torchopt_lab.estimators.recommending.service import Catalogue, Service
from torchopt_lab.files.tasks.dataset import RatingsDataset, completion_features, observed_from
from torchopt_lab.files.tasks.ratings import Ratings
from torchopt_lab.modules import MatrixCompletion

LIST_METHODS = ("auto", "implicit", "ease")
_VALIDATION_SHARE = 0.2
_TUNING_TIME, _RATING_TIME = 0.6, 0.4
"""Of the time that is left, under a limit."""


@dataclass(frozen=True)
class Options:
    device: torch.device
    seed: int = 0
    method: str = "auto"
    rank: int | None = None
    """Of the implicit factors. None leaves it to tuning."""
    tune: bool = True
    cold_start: bool = False
    liked: float | None = None
    rating_rank: int = 10
    rating_method: str = "bayes"
    rating_ridge: float | None = None


class Fitted(NamedTuple):
    service: Service
    result: CompletionResult
    """Of the model of ratings, or without ratings of the implicit factors."""


def fit_ratings(
    data: RatingsDataset, options: Options, lines: Ratings, seconds: float | None
) -> tuple[RatingPredictor, CompletionResult]:
    shape, method = (len(data.row_ids), len(data.col_ids) + 1), options.rating_method
    model = MatrixCompletion(
        shape[1],
        options.rating_rank,
        completion_features(data.features, shape[1], constant=method != "bayes"),
        method=method,
        row_features=completion_features(data.row_features, shape[0]),
        ridge=options.rating_ridge,
        biases=method in ("bayes", "als"),
        cold_start=options.cold_start and method == "bayes",
        time_limit=seconds,
        seed=options.seed,
    )
    result = model.fit(observed_from(lines, shape, torch.empty(0, dtype=data.dtype, device=options.device)))
    return RatingPredictor.of(model, data, lines), _checked(result)


def fit_service(
    data: RatingsDataset, lines: Ratings, options: Options, budget: Budget, recipe: Recipe | None = None
) -> Fitted:
    """On `lines`, which are some or all of the dataset's. Nothing sees the others. A given `recipe` is not tuned."""
    shape, scale = (len(data.row_ids), len(data.col_ids)), Scale.of(lines.values, data.feedback, options.liked)
    features = completion_features(data.features, shape[1], constant=True)
    fitter = FactorFitter(features, options.cold_start, options.seed)
    with deferred_interrupt(budget):
        if recipe is None:
            recipe = _chosen_recipe(data, lines, scale, fitter, options, budget.share(_TUNING_TIME))
        interactions = Interactions(lines, shape, scale, options.device)
        predictor, taste, of_ratings = _rating_parts(data, lines, interactions, options, budget)
        with solving(options.device):
            factors, of_factors = fitter.fit(interactions, recipe, tuning.seconds_left(budget.share(0.5)))
            # Out of time, the lists do without the one step that cannot be cut short.
            wants_ease = recipe.ease_share > 0 and (budget.remaining > 0 or options.method == "ease")
            ease = EaseFitter(interactions).fit(recipe, last=True) if wants_ease else None
            recipe = recipe if wants_ease else replace(recipe, ease_share=0.0)
            ranker = Ranker(interactions, recipe, factors, ease, taste).with_units()
    result = _checked(of_factors) if of_ratings is None else of_ratings
    if budget.remaining == 0:
        result = replace(result, status=result.status.clamp(min=Status.LIMIT), interrupted=budget.interrupted)
    return Fitted(Service(Catalogue.of(data), lines, ranker, predictor, Status(int(result.status))), result)


def _chosen_recipe(
    data: RatingsDataset, lines: Ratings, scale: Scale, fitter: FactorFitter, options: Options, budget: Budget
) -> Recipe:
    shares: dict[str, Any] = {"implicit": {"ease_share": 0.0}, "ease": {"ease_share": 1.0}}.get(options.method, {})
    start = Recipe(**shares, rank=options.rank or Recipe.rank)
    if not options.tune or budget.remaining == 0:
        return start
    held = held_out(lines, _VALIDATION_SHARE, options.seed + 1)
    train, wanted = lines.take(~held), scale.wanted(lines.take(held))
    # A user without lines gets the popular items whatever the recipe.
    wanted = wanted.take(np.bincount(train.rows, minlength=len(data.row_ids))[wanted.rows] > 0)
    if len(wanted) < tuning.LEAST_HITS:
        return start
    interactions = Interactions(train, (len(data.row_ids), len(data.col_ids)), scale, options.device)
    taste = _rating_parts(data, train, interactions, options, budget)[1]
    with solving(options.device):
        validation, fixed_rank = tuning.Validation(interactions, wanted, options.seed), options.rank is not None
        return tuning.tuned(validation, start, fitter, taste, budget, method=options.method, fixed_rank=fixed_rank)


def _rating_parts(
    data: RatingsDataset, lines: Ratings, interactions: Interactions, options: Options, budget: Budget
) -> tuple[RatingPredictor | None, TastePart | None, CompletionResult | None]:
    if data.feedback == "implicit":
        return None, None, None
    predictor, result = fit_ratings(data, options, lines, tuning.seconds_left(budget.share(_RATING_TIME)))
    return predictor, TastePart.of(result.solution, interactions, float(lines.values.std()) or 1.0), result


def _checked(result: CompletionResult) -> CompletionResult:
    if result.status == Status.FAILED:
        raise SolveError("The solver broke down. Try a lower rank, or another method.")
    return result
