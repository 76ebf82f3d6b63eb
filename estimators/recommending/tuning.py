"""Choosing a recipe on lines that are held back from those given, one setting at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.ranking import hits, ndcg
from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget
from torchopt_lab.estimators.recommending.interactions import Interactions, wanted_pattern
from torchopt_lab.estimators.recommending.parts import EaseFitter, FactorFitter, Recipe, TastePart
from torchopt_lab.estimators.recommending.ranker import Ranker
from torchopt_lab.files.tasks.ratings import Ratings

LEAST_HITS = 100
"""With fewer lines to find, a choice would follow chance, so the defaults stay."""
_LENGTHS = (10, 50)
"""The mean NDCG at both judges a recipe. The longer list makes it steadier."""
_SCORED_CELLS, _LEAST_USERS, _MOST_USERS = 5 * 10**7, 2000, 20_000
"""How many users a recipe is judged on: so many scores in all, within these limits."""
_LEAST_GAIN = 0.001
"""A setting moves only for this much of the NDCG."""
_PART_ERRORS, _BLEND_ERRORS = 0.5, 1.0
"""And only for so many standard errors. A blend is hard to beat, so leaving it takes more."""
_TRIAL_SIDE = 2048
"""EASE's own settings are tried on an inverse of this order, which takes a fraction of a second."""
_DEAR_WORK, _DEAR_GAIN = 10**10, 0.01
"""Beyond so many lines times items, EASE doubles the time of the lists, and is kept only for this much of the NDCG."""
_ROW_COST, _QUICK_WORK = 10, 10**6
"""A user or an item costs a fit as much as so many lines. Up to this work, each confidence gets its own best ridge."""

_RIDGES = [2.0**power for power in range(-6, 9)]
_CHOICES: dict[str, Sequence[Any]] = {
    "ease_ridge": _RIDGES,
    "ease_emphasis": (0.0, 1.0, 2.0),
    "damping": (0.0, 0.25, 0.5, 1.0),
    "factor_ridge": [2.0 ** (power / 2) for power in range(-14, 5)],
    "factor_emphasis": (0.0, 1.0, 2.0),
    "confidence": (1.0, 3.0, 10.0, 30.0, 100.0),
    "rank": (4, 8, 16, 32, 64, 128),
    "use_features": (False, True),
    "ease_share": (0.0, 0.25, 0.5, 0.75, 1.0),
    "popularity_share": (0.001, 0.1, 0.3, 1.0, 10.0),
    "rarity": (0.0, 0.1, 0.2),
    "rating_slope": (0.0, 0.25, 0.6, 1.2, 2.5),
}


class Validation:
    """Judges rankers that were fitted on `data` by how they find the `wanted` lines."""

    def __init__(self, data: Interactions, wanted: Ratings, seed: int) -> None:
        users, rows = np.unique(wanted.rows, return_inverse=True)
        pattern = wanted_pattern(rows, data.places[wanted.cols], (len(users), data.n_items), data.device)
        count = min(max(_SCORED_CELLS // data.n_items, _LEAST_USERS), _MOST_USERS)
        chosen = randomness.subset(randomness.stream(seed, 1), len(users), count, data.device)
        self.data, self.wanted = data, pattern.take_rows(chosen)[0]
        self.users = torch.from_numpy(users).to(data.device).long()[chosen]

    def quality(self, ranker: Ranker) -> Tensor:
        """For each user."""
        found = hits(ranker.top(ranker.known_users(self.users), max(_LENGTHS)).places, self.wanted)
        return torch.stack([ndcg(found, self.wanted.row_counts, length) for length in _LENGTHS]).mean(0)


class _Search:
    """Moves one setting at a time through its choices, for as long as that helps and time lasts."""

    def __init__(
        self, quality: Callable[[Recipe], Tensor], start: Recipe, budget: Budget, errors: float = _PART_ERRORS
    ) -> None:
        self._quality, self.best, self._budget, self._errors = quality, start, budget, errors
        self._tried: dict[Recipe, Tensor] = {}

    def walk(self, *names: str, also: str | None = None) -> None:
        """With `also`, a move is judged after that setting has followed it."""
        for name in names:
            choices = _CHOICES[name]
            first = choices.index(getattr(self.best, name))
            for direction in (1, -1):
                place = first
                while 0 <= place + direction < len(choices) and self._move(name, choices[place + direction], also):
                    place += direction
                if place != first:
                    break

    def _move(self, name: str, value: Any, also: str | None) -> bool:
        before = self.best
        self.best = replace(before, **{name: value})
        if also is not None:
            self.walk(also)
        if not self.beats(self.best, before):
            self.best = before
        return self.best != before

    def beats(self, new: Recipe, old: Recipe, least_gain: float = _LEAST_GAIN) -> bool:
        """By that share of the NDCG, and by more than the users' disagreement would give by chance."""
        for recipe in (new, old):
            if recipe not in self._tried and self._budget.remaining > 0:
                self._tried[recipe] = self._quality(recipe)
        if new not in self._tried or old not in self._tried:
            return False
        gains = self._tried[new] - self._tried[old]
        chance = self._errors * gains.std(correction=0) / math.sqrt(len(gains))
        return bool(gains.mean() > torch.maximum(least_gain * self._tried[old].mean(), chance))


def tuned(
    validation: Validation,
    start: Recipe,
    fitter: FactorFitter,
    taste: TastePart | None,
    budget: Budget,
    *,
    method: str,
    fixed_rank: bool,
) -> Recipe:
    """Each part is tuned alone, and then their blend."""
    data, recipe, ease = validation.data, start, None
    if method != "implicit":
        recipe = _tuned_ease(validation, recipe, budget.share(0.3))
    if method != "ease" and budget.remaining > 0:
        recipe = _tuned_factors(validation, recipe, fitter, budget.share(0.6), fixed_rank)
    if budget.remaining == 0:
        return recipe
    if method != "implicit":
        ease = EaseFitter(data).fit(recipe, last=True)
    ranker = Ranker(data, recipe, fitter.fit(data, recipe, seconds_left(budget))[0], ease, taste).with_units()
    search = _Search(lambda trial: validation.quality(replace(ranker, recipe=trial)), recipe, budget, _BLEND_ERRORS)
    names = [
        *["ease_share"] * (method == "auto"),
        *["rating_slope"] * (taste is not None),
        "rarity",
        "popularity_share",
    ]
    search.walk(*names, *names[:-1])
    if method == "auto" and ease is not None and data.pattern.size * ease.ease.width > _DEAR_WORK:
        without = replace(search.best, ease_share=0.0)
        if not search.beats(search.best, without, _DEAR_GAIN):
            return without
    return search.best


def _tuned_ease(validation: Validation, start: Recipe, budget: Budget) -> Recipe:
    data = validation.data
    fitter = EaseFitter(data, _TRIAL_SIDE)
    search = _Search(lambda trial: validation.quality(Ranker(data, trial, None, fitter.fit(trial))), start, budget)
    search.walk("ease_ridge")
    search.walk(*["ease_emphasis"] * data.varies, "damping", also="ease_ridge")
    return search.best


def _tuned_factors(
    validation: Validation, start: Recipe, fitter: FactorFitter, budget: Budget, fixed_rank: bool
) -> Recipe:
    data = validation.data

    def quality(trial: Recipe) -> Tensor:
        return validation.quality(Ranker(data, trial, fitter.fit(data, trial, seconds_left(budget))[0]))

    search = _Search(quality, start, budget)
    optional_features = fitter.features is not None and not fitter.cold_start
    search.walk("factor_ridge", *["factor_emphasis"] * data.varies, *["use_features"] * optional_features)
    search.walk("confidence", also="factor_ridge" if _is_quick(data) else None)
    search.walk(*["rank"] * (not fixed_rank), "factor_ridge")
    return search.best


def _is_quick(data: Interactions) -> bool:
    return data.pattern.size + _ROW_COST * (data.n_users + data.n_items) <= _QUICK_WORK


def seconds_left(budget: Budget) -> float | None:
    return None if math.isinf(budget.remaining) else budget.remaining
