"""A fitted recommender with its ids and lines: what answers requests, and what is saved."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.completion.model import pair_dots
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Status
from torchopt_lab.estimators.recommending.interactions import Interactions, Scale
from torchopt_lab.estimators.recommending.parts import FactorFitter, FactorPart, Recipe, TastePart, taste_rows
from torchopt_lab.estimators.recommending.predictor import TASK, RatingPredictor
from torchopt_lab.estimators.recommending.ranker import Lists, Ranker, Users
from torchopt_lab.files.tasks.dataset import RatingsDataset, observed_from
from torchopt_lab.files.tasks.ratings import Ids, Ratings
from torchopt_lab.modules import MatrixCompletion


@dataclass(frozen=True)
class Catalogue:
    names: list[str]
    """What the data calls its users, its items and its values."""
    row_ids: Ids
    col_ids: Ids
    titles: dict[int, str] = field(default_factory=dict)
    has_values: bool = True
    """Without them each line is one click, whatever else newer lines hold."""

    @classmethod
    def of(cls, data: RatingsDataset) -> "Catalogue":
        titles = {} if data.features is None else data.features.titles
        return cls(data.names, data.row_ids, data.col_ids, titles, data.has_values)


class Listed(NamedTuple):
    """The lines of some lists."""

    asked: np.ndarray
    """Whose list it is, as a position among the users or items that were asked about."""
    ranks: np.ndarray
    items: np.ndarray
    scores: np.ndarray
    popular: np.ndarray
    """Whether it is only one of the most chosen items, for a user with no lines."""
    predictions: np.ndarray | None = None


@dataclass(frozen=True)
class Service:
    """Users and items are passed as their numbers, with -1 for a user who was never seen."""

    catalogue: Catalogue
    lines: Ratings
    """Sorted by user and item."""
    ranker: Ranker
    predictor: RatingPredictor | None
    status: Status
    improvised: bool = False
    """Whether the model was saved without lists, so that these were fitted on loading, with no tuning."""

    @property
    def feedback(self) -> str:
        return "implicit" if self.predictor is None else "ratings"

    def recommend(self, users: np.ndarray, count: int, banned: Tensor | None = None) -> Listed:
        if (users < 0).any():
            return self.recommend_after(users, self.lines.take(slice(0)), count, banned)
        with solving(self._device):
            known = self.ranker.known_users(torch.from_numpy(users.astype(np.int64)).to(self._device))
            return self._listed(known, count, banned, self.predictor, users)

    def recommend_after(self, users: np.ndarray, new: Ratings, count: int, banned: Tensor | None = None) -> Listed:
        """With `new` lines, whose rows are positions in `users`. A new rating replaces an old one, and counts add."""
        lines, tastes = self._joined(users, new), None
        predictor = None if self.predictor is None else self.predictor.for_lines(lines, users)
        with solving(self._device):
            if predictor is not None and self.ranker.taste is not None:
                tastes = taste_rows(predictor.factors())[: len(users)]
            folded = self.ranker.new_users(self.ranker.data.placed(lines, len(users)), tastes)
            return self._listed(folded, count, banned, predictor, np.arange(len(users)))

    def similar(self, items: np.ndarray, count: int, banned: Tensor | None = None) -> Listed:
        places = torch.from_numpy(self.ranker.data.places[items]).to(self._device).long()
        with solving(self._device):
            return self._lines_of(self.ranker.similar(places, count, banned), np.zeros(len(items), dtype=bool))[0]

    def banned(self, candidates: np.ndarray | None, excluded: np.ndarray | None) -> Tensor | None:
        """The places of the items that are not among `candidates`, or are `excluded`."""
        if candidates is None and excluded is None:
            return None
        mask = np.full(self.ranker.data.n_items, candidates is not None)
        for items, value in ((candidates, False), (excluded, True)):
            if items is not None:
                mask[items] = value
        return torch.from_numpy(self.ranker.data.places[mask]).to(self._device).long()

    def metadata(self) -> dict[str, Any]:
        """All but the model of ratings, under the keys that a model without lists has too."""
        catalogue = self.catalogue
        shared: dict[str, Any] = {"task": TASK, "status": self.status.name.lower(), "names": catalogue.names}
        shared |= {"row_ids": catalogue.row_ids.names, "col_ids": catalogue.col_ids.names, "titles": catalogue.titles}
        lines = {name: torch.tensor(getattr(self.lines, name)) for name in ("rows", "cols", "values")}
        own = {} if self.predictor is None else self.predictor.settings()
        lists = {**self.ranker.stored(), "scale": asdict(self.ranker.data.scale), "improvised": self.improvised}
        return {**shared, **lines, **own, "lists": lists, "has_values": catalogue.has_values}

    @classmethod
    def restored(cls, stored: dict[str, Any], model: Any, device: torch.device) -> "Service":
        """From `metadata`, or from that of a model which was saved without lists."""
        ids = Ids(stored["row_ids"]), Ids(stored["col_ids"])
        catalogue = Catalogue(stored["names"], *ids, stored["titles"], stored.get("has_values", True))
        lines = Ratings(*(stored[name].numpy() for name in ("rows", "cols", "values")))
        predictor = None if model is None else RatingPredictor.from_stored(model.to(device), stored)
        shape, status = (len(catalogue.row_ids), len(catalogue.col_ids)), Status[stored["status"].upper()]
        if "lists" in stored:
            data = Interactions(lines, shape, Scale(**stored["lists"]["scale"]), device)
            ranker = Ranker.restored(stored["lists"], data)
            return cls(catalogue, lines, ranker, predictor, status, stored["lists"]["improvised"])
        if not len(lines):
            raise InputError("The model was trained on a streamed file, and holds no lines to make lists from.")
        data = Interactions(lines, shape, Scale.of(lines.values, "ratings"), device)
        with solving(device):
            recipe, taste = Recipe(ease_share=0.0), None
            if predictor is not None and isinstance(model, MatrixCompletion):
                taste = TastePart.of(predictor.factors(), data, float(lines.values.std()) or 1.0)
            ranker = Ranker(data, recipe, FactorFitter(None, False, 0).fit(data, recipe, None)[0], None, taste)
            return cls(catalogue, lines, ranker.with_units(), predictor, status, improvised=True)

    @classmethod
    def of_factors(cls, catalogue: Catalogue, lines: Ratings, model: MatrixCompletion, status: Status) -> "Service":
        """From a fitted implicit model whose values are the lines' own. Any further columns stand for no item."""
        shape, device = (len(catalogue.row_ids), len(catalogue.col_ids)), model.center.device
        data = Interactions(lines, shape, Scale(None, typical=None), device)
        recipe = Recipe(rank=model.rank, confidence=model.arguments()["confidence"], ease_share=0.0)
        with solving(device):
            factors = model.factors(observed_from(lines, (shape[0], model.n_cols), model.center))
            columns = factors.cols[torch.from_numpy(data.order).to(device)]
            part = FactorPart(factors.rows.float(), columns.float(), model.precision[0, 0].item())
            return cls(catalogue, lines, Ranker(data, recipe, part).with_units(), None, status)

    @property
    def _device(self) -> torch.device:
        return self.ranker.data.device

    @cached_property
    def _starts(self) -> np.ndarray:
        """Where each user's lines start. The extra last user, whom -1 finds, has none."""
        return np.searchsorted(self.lines.rows, np.arange(len(self.catalogue.row_ids) + 2))

    def _joined(self, users: np.ndarray, new: Ratings) -> Ratings:
        starts, counts = self._starts[:-1][users], np.diff(self._starts)[users]
        entries = np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        old = Ratings(np.repeat(np.arange(len(users)), counts), self.lines.cols[entries], self.lines.values[entries])
        return old.updated(replace(new, times=None), add=self.predictor is None)

    def _listed(
        self, users: Users, count: int, banned: Tensor | None, predictor: RatingPredictor | None, rows: np.ndarray
    ) -> Listed:
        lists, blank = self.ranker.top(users, count, banned), users.lines.pattern.row_counts == 0
        if blank.any():
            nobody = self.ranker.data.placed(self.lines.take(slice(0)), 1)
            popular, width = self.ranker.popular(nobody, count, banned), lists.places.shape[1]
            padded = (torch.nn.functional.pad(part, (0, width - part.shape[1]), value=-1) for part in popular)
            lists = Lists(*(part.where(blank[:, None], own) for part, own in zip(padded, lists, strict=True)))
        listed, places = self._lines_of(lists, blank.cpu().numpy())
        if predictor is None:
            return listed
        if self.ranker.taste is None or users.tastes is None:
            return listed._replace(predictions=predictor.predict(rows[listed.asked], listed.items).numpy())
        asked, chosen = (torch.from_numpy(part).to(self._device) for part in (listed.asked, places))
        predictions = pair_dots(users.tastes, self.ranker.taste.columns, asked, chosen)
        return listed._replace(predictions=predictions.cpu().double().clamp_(*predictor.value_range).numpy())

    def _lines_of(self, lists: Lists, blank: np.ndarray) -> tuple[Listed, np.ndarray]:
        places, scores = (part.cpu().numpy() for part in lists)
        asked, ranks = np.nonzero(places >= 0)
        places = places[asked, ranks]
        items = self.ranker.data.order[places]
        return Listed(asked, ranks + 1, items, scores[asked, ranks].astype(np.float64), blank[asked]), places
