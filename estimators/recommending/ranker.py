"""Lists from a blend: what a user will choose, by implicit factors and EASE, times how likely they are to like it."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchopt_lab.completion.ease import Ease, Entries
from torchopt_lab.completion.implicit_rows import exact_rows, preferences
from torchopt_lab.completion.ranking import GROUP, best_columns
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.estimators.recommending.interactions import Interactions
from torchopt_lab.estimators.recommending.parts import EasePart, FactorPart, Recipe, TastePart

_CELLS, _EASE_CELLS = 2**21, 2**24
"""The scores of one block of users: 8 MB, which stays in the cache; or 67 MB, so that each panel of B serves many."""
_UNIT_USERS, _UNIT_PLACES = 256, 10
"""A part's unit is its mean score over so many users' first places."""


class Users(NamedTuple):
    lines: Entries
    factors: Tensor | None
    tastes: Tensor | None
    known: Tensor | None
    """Their numbers, if these are the very lines that were fitted."""

    def blocks(self, height: int) -> Iterator["Users"]:
        for rows, entries, pattern in self.lines.pattern.blocks(height):
            own = (None if part is None else part[rows] for part in self[1:])
            yield Users(Entries(pattern, self.lines.values[entries]), *own)  # type: ignore[misc]


class Lists(NamedTuple):
    """Each (users, n). Where no item is left, the place is -1."""

    places: Tensor
    scores: Tensor


@dataclass(frozen=True)
class Ranker:
    data: Interactions
    recipe: Recipe
    factors: FactorPart | None
    ease: EasePart | None = None
    taste: TastePart | None = None

    def known_users(self, users: Tensor) -> Users:
        factors, tastes = (None if part is None else part.rows[users] for part in (self.factors, self.taste))
        return Users(self.data.of_users(users), factors, tastes, users)

    def new_users(self, lines: Entries, tastes: Tensor | None) -> Users:
        """Folds them in."""
        assert self.factors is not None
        strengths, columns = self.data.scale.strengths(lines.values, self.recipe.factor_emphasis), self.factors.columns
        preferred, weights = preferences(strengths, self.recipe.confidence)
        precision = self.factors.ridge * torch.eye(columns.shape[1], dtype=columns.dtype, device=columns.device)
        factors = exact_rows(lines.pattern, (1 + weights) * preferred, weights, columns, precision, gram=self._gram)
        return Users(lines, factors, tastes, None)

    def top(self, users: Users, count: int, banned: Tensor | None = None) -> Lists:
        """Each user's best items, less their own and the places in `banned`."""
        height = max(_CELLS // self.data.n_items, 1)
        reads_panels = self._ease_share > 0 and self.ease is not None and self.ease.ease.column_scale is None
        found = []
        for block in users.blocks(_EASE_CELLS // _CELLS * height if reads_panels else height):
            scores = self._choice_scores(block)
            if block.tastes is not None and self.recipe.rating_slope > 0:
                for part, tastes in zip(scores.split(height), block.tastes.split(height), strict=True):
                    self._discount_(part, tastes)
            found.append(self._best(scores, block.lines, count, banned))
        return found[0] if len(found) == 1 else Lists(*map(torch.cat, zip(*found, strict=True)))

    def popular(self, lines: Entries, count: int, banned: Tensor | None = None) -> Lists:
        """The most chosen items, less each user's own, scored by the share of users who chose them."""
        data, pattern = self.data, lines.pattern
        allowed = torch.ones(data.n_items, dtype=torch.bool, device=data.device)
        allowed = (allowed if banned is None else allowed.index_fill_(0, banned, False)).nonzero()[:, 0]
        found = []
        for _, _, block in pattern.blocks(max(_EASE_CELLS // data.n_items, 1)):
            # No list reaches further down than this.
            first = allowed[: count + int(pad(block.row_counts, (0, 1)).max())]
            open_ = torch.ones(block.n_rows, data.n_items, dtype=torch.bool, device=data.device)
            open_ = open_.index_put_((block.entry_rows(), block.cols), open_.new_zeros(()))[:, first]
            chosen = (~open_).byte().sort(stable=True).indices[:, :count]
            found.append(first[chosen].where(open_.gather(1, chosen), -1))
        places = torch.cat(found)
        return Lists(places, data.counts[places] / max(data.n_users, 1))

    def similar(self, places: Tensor, count: int, banned: Tensor | None = None) -> Lists:
        """By the cosine of the items' factors. An item without any is like none."""
        directions, found = self._directions, []
        blank = (directions == 0).all(1)
        for block in places.split(max(_CELLS // self.data.n_items, 1)):
            scores = (directions[block] @ directions.T).masked_fill_(blank | blank[block, None], -torch.inf)
            scores.scatter_(1, block[:, None], -torch.inf)
            found.append(self._best(scores, None, count, banned))
        return Lists(*map(torch.cat, zip(*found, strict=True)))

    def with_units(self) -> "Ranker":
        """With each part's unit measured, so that their shares mean what they say."""
        if self.factors is None:
            return self
        active = self.data.pattern.row_counts.nonzero()[:, 0]
        users = active[:: len(active) // _UNIT_USERS + 1]

        def unit(**part: Any) -> float:
            recipe = replace(self.recipe, popularity_share=0.0, rarity=0.0)
            alone = replace(Ranker(self.data, recipe, None), **part)
            lists = alone.top(alone.known_users(users), _UNIT_PLACES)
            mean = lists.scores[lists.places >= 0].mean().item()
            return mean if mean > torch.finfo(torch.float32).eps else 1.0

        factors = self.factors._replace(unit=unit(factors=self.factors._replace(unit=1.0)))
        ease = None if self.ease is None else EasePart(self.ease.ease, unit(ease=EasePart(self.ease.ease)))
        return replace(self, factors=factors, ease=ease)

    def stored(self) -> dict[str, Any]:
        """Tensors and plain values. The lines are stored by the caller."""
        ease = None if self.ease is None else {**self.ease.ease._asdict(), "unit": self.ease.unit}
        factors, taste = (None if part is None else part._asdict() for part in (self.factors, self.taste))
        return {"recipe": asdict(self.recipe), "factors": factors, "ease": ease, "taste": taste}

    @classmethod
    def restored(cls, stored: dict[str, Any], data: Interactions) -> "Ranker":
        ease = None
        if stored["ease"] is not None:
            ease = EasePart(Ease(*(stored["ease"][name] for name in Ease._fields)), stored["ease"]["unit"])
        parts = FactorPart(**stored["factors"]), ease, stored["taste"] and TastePart(**stored["taste"])
        return cls(data, Recipe(**stored["recipe"]), *map_tensors(lambda tensor: tensor.to(data.device), parts))

    def _choice_scores(self, users: Users) -> Tensor:
        if users.factors is None:
            scores = self._popularity.repeat(users.lines.pattern.n_rows, 1)
        else:
            scores = torch.addmm(self._popularity, users.factors, self._weighted_columns.T)
        if self.ease is not None and self._ease_share > 0:
            strengths = self.data.scale.strengths(users.lines.values, self.recipe.ease_emphasis)
            asked, weight = Entries(users.lines.pattern, strengths), self._ease_share / self.ease.unit
            self.ease.ease.add_scores(scores[:, : self.data.n_items], weight, asked, self._by_item, users.known)
        return scores.mul_(self._rarity) if self.recipe.rarity else scores

    def _discount_(self, scores: Tensor, tastes: Tensor) -> None:
        """Multiplies positive scores by the chance of a liking. A negative one would rise, so it stays."""
        chance = (tastes @ self._taste_logits.T).float().sigmoid_()
        torch.minimum(scores, chance.mul_(scores), out=scores)

    def _best(self, scores: Tensor, lines: Entries | None, count: int, banned: Tensor | None) -> Lists:
        scores[:, self.data.n_items :] = -torch.inf
        if lines is not None:
            scores[lines.pattern.entry_rows(), lines.pattern.cols] = -torch.inf
        if banned is not None:
            scores.index_fill_(1, banned, -torch.inf)
        values, places = best_columns(scores, min(count, self.data.n_items))
        return Lists(places.masked_fill_(values == -torch.inf, -1), values)

    def _padded(self, by_item: Tensor) -> Tensor:
        return pad(by_item, (0, 0, 0, -len(by_item) % GROUP))

    @property
    def _ease_share(self) -> float:
        return 0.0 if self.ease is None else 1.0 if self.factors is None else self.recipe.ease_share

    @cached_property
    def _popularity(self) -> Tensor:
        usual = self.data.counts[:_UNIT_PLACES].float().mean().clamp(min=1)
        return self._padded(self.data.counts[:, None] * (self.recipe.popularity_share / usual))[:, 0]

    @cached_property
    def _rarity(self) -> Tensor:
        """1 for the most chosen item, and for those that nobody has chosen yet."""
        counts = self.data.counts[:, None].float()
        return self._padded((counts / counts[0]).pow(-self.recipe.rarity).where(counts > 0, 1.0))[:, 0]

    @cached_property
    def _weighted_columns(self) -> Tensor:
        """The factors alone speak for the items that EASE does not know."""
        assert self.factors is not None
        columns = self.factors.columns / self.factors.unit
        if self.ease is not None:
            columns[: min(self.ease.ease.width, self.data.n_chosen)] *= 1 - self._ease_share
        return self._padded(columns)

    @cached_property
    def _gram(self) -> Tensor:
        assert self.factors is not None
        return self.factors.columns.T @ self.factors.columns

    @cached_property
    def _directions(self) -> Tensor:
        assert self.factors is not None
        return normalize(self.factors.columns)

    @cached_property
    def _taste_logits(self) -> Tensor:
        assert self.taste is not None and self.data.scale.liked is not None
        columns = self.taste.columns.clone()
        columns[:, -1] -= self.data.scale.liked
        return self._padded(columns * (self.recipe.rating_slope / self.taste.spread))

    @cached_property
    def _by_item(self) -> Entries | None:
        needed = self.ease is not None and self.ease.ease.column_scale is not None
        return self.data.strengths(self.recipe.ease_emphasis).transposed() if needed else None
