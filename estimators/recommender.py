"""Recommendations from a data frame of ratings or clicks."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import asdict
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.solve import MAX_RANK, CompletionResult
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.core.storage import StoredEstimator, StoredModel, packed, unpacked
from torchopt_lab.core.types import MatrixLike
from torchopt_lab.estimators.frames import column_of, label_text, plain_label, read_times
from torchopt_lab.estimators.recommending import frames
from torchopt_lab.estimators.recommending.fitting import LIST_METHODS, Options, fit_service
from torchopt_lab.estimators.recommending.predictor import TASK
from torchopt_lab.estimators.recommending.service import Listed, Service
from torchopt_lab.files.tasks.dataset import RatingsDataset
from torchopt_lab.files.tasks.feedback import FEEDBACKS, kind_of_values
from torchopt_lab.files.tasks.ratings import Ids, Ratings

Lines: TypeAlias = pd.DataFrame | Observed | MatrixLike
IdList: TypeAlias = Iterable[Hashable] | Hashable

_ARGUMENTS = ("method", "feedback", "rank", "rating_rank", "liked", "cold_start", "tune", "time_limit", "seed")


class Recommender(StoredEstimator):
    """Lists of what each user will choose and like, from ratings, counts or bare clicks.

    It blends implicit factors with EASE, and with the predicted rating where there are ratings. `fit` chooses the
    blend and each part's settings on a fifth of its lines, and then fits all of them.

    Args:
        method: `auto` blends. `implicit` and `ease` use that model alone.
        feedback: `ratings`, or `implicit` for clicks and counts. By default the values' name and shape decide.
        rank: Of the implicit factors. By default it is tuned.
        rating_rank: The most factors of the model that predicts ratings.
        liked: The least rating that counts as a liking. By default three quarters up the scale: 4 of 5.
        cold_start: Whether items with features but no lines are new, and may become as popular as any.
        tune: False skips the tuning, which is most of the time of a fit.
        time_limit: Seconds. Tuning stops early to meet it.
        seed: Fixes the split and the starts. Global random state is not touched.
        device: Where to fit and score.

    Attributes:
        result_: The `Result` of the model of ratings, or else of the implicit factors. `save` does not keep it.
        feedback_: What the values were taken for: `ratings` or `implicit`.
        settings_: What tuning chose.

    Raises:
        InputError: If a setting is out of range.

    References:
        - Y. Hu, Y. Koren and C. Volinsky, "Collaborative Filtering for Implicit Feedback Datasets", 2008.
        - H. Steck, "Embarrassingly Shallow Autoencoders for Sparse Data", 2019. <https://arxiv.org/abs/1905.03375>

    Examples:
        >>> baskets = {"ann": "tea milk", "bob": "tea milk scones", "cy": "beer nuts", "di": "beer nuts", "ed": "tea"}
        >>> frame = pd.DataFrame([(user, item) for user in baskets for item in baskets[user].split()])
        >>> Recommender().fit(frame, user=0, item=1).recommend(users=["ed"], n=2)["item"].tolist()
        ['milk', 'scones']
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        feedback: str | None = None,
        rank: int | None = None,
        rating_rank: int = 10,
        liked: float | None = None,
        cold_start: bool = False,
        tune: bool = True,
        time_limit: float | None = None,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        self.method = checks.one_of("method", method, LIST_METHODS)
        self.feedback = None if feedback is None else checks.one_of("feedback", feedback, FEEDBACKS)
        self.rank = None if rank is None else checks.whole_number("rank", rank, 1, MAX_RANK)
        self.rating_rank = checks.whole_number("rating_rank", rating_rank, 1, MAX_RANK)
        self.liked = None if liked is None else checks.finite_number("liked", liked)
        self.cold_start, self.tune = bool(cold_start), bool(tune)
        self.time_limit, self.seed = Limits(0.0, None, time_limit).time_limit, checks.whole_number("seed", seed, 0)
        self.device = checks.device("device", device)
        self.result_: CompletionResult | None = None
        self._fitted: Service | None = None

    def fit(
        self,
        frame: Lines,
        user: Hashable = "user",
        item: Hashable = "item",
        value: Hashable | None = None,
        *,
        time: Hashable | None = None,
        features: pd.DataFrame | None = None,
        user_features: pd.DataFrame | None = None,
    ) -> Self:
        """Learns from one line for each rating or click. A repeated pair's ratings are averaged, and its counts added.

        Args:
            frame: A DataFrame; an array of lines, whose columns are 0, 1, ...; or a sparse matrix of users by items.
            user: The column of user ids.
            item: The column of item ids.
            value: The column of ratings or counts; None for clicks. Lines without a value are left out.
            time: A column of times. Tuning then aims at each user's latest lines, not at random ones.
            features: A row about each item, with its id in the column `item` or in the index. Text columns become
                indicators. Items that only this frame has can be recommended too.
            user_features: Likewise about each user. They serve the predicted ratings.

        Returns:
            This recommender.

        Raises:
            InputError: If a column is absent, an id is missing, a value is not a number, or a count is negative.
        """
        budget = Budget(Limits(0.0, None, self.time_limit))
        if isinstance(frame, Observed) or is_sparse(frame):
            user, item, value = "user", "item", "value"
        frame, ids = frames.as_frame("frame", frame), (Ids(), Ids())
        self._check_roles(user, item, value)
        raw: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
        numbers = []
        for label, role, known, given in zip((user, item), ("user", "item"), ids, raw, strict=True):
            labels, distinct = frames.read_ids(column_of(frame, label, role))
            numbers.append(known.add(labels))
            given.update(zip(labels.names, distinct, strict=True))
        times = None if time is None else read_times(column_of(frame, time, "time"))
        lines = _with_values(Ratings(numbers[0], numbers[1], np.ones(len(frame)), times), frame, value)
        if self.feedback == "ratings" and value is None:
            raise InputError("feedback='ratings' needs a column of them. Name it with value=.")
        feedback = self.feedback or ("implicit" if value is None else kind_of_values(str(value), lines.values)[0])
        lines = _merged(lines, feedback, value)
        if not len(lines):
            raise InputError("The frame has no lines to learn from: none, or none with a value.")
        of_users = (
            None
            if user_features is None
            else frames.read_described("user_features", user_features, user, ids[0], raw[0])
        )
        of_items = None if features is None else frames.read_described("features", features, item, ids[1], raw[1])
        if of_users is not None and feedback == "implicit":
            raise InputError("user_features serve the predicted ratings, and clicks have none. Leave them out.")
        names = [str(user), str(item), "count" if value is None else str(value)]
        data = RatingsDataset(names, *ids, lines, of_users, of_items, feedback, value is not None)
        options = Options(
            self.device, self.seed, self.method, self.rank, self.tune, self.cold_start, self.liked, self.rating_rank
        )
        service, self.result_ = fit_service(data, lines, options, budget)
        labels_by_side = [[given.get(name, name) for name in own.names] for own, given in zip(ids, raw, strict=True)]
        return self._serve(service, [user, item, value], *labels_by_side)

    def recommend(
        self,
        users: IdList | None = None,
        n: int = 10,
        *,
        history: Lines | None = None,
        candidates: IdList | None = None,
        exclude: IdList | None = None,
    ) -> pd.DataFrame:
        """Each user's best items, less those that they have lines for.

        Args:
            users: Their ids. By default those in `history`, or without one all that were fitted.
            n: The length of each list. A list is shorter if no more items are left.
            history: New lines, in the columns that `fit` was given. They need no refit. They are added to
                a known user's old lines. Lines of unknown items are left out.
            candidates: Only these items may be listed.
            exclude: These may not.

        Returns:
            The columns `user`, `item`, `rank` (from 1), `score` and `popular`; after ratings, also `prediction`.
                `popular` marks the list of a user without any lines, which is the most chosen items.

        Raises:
            InputError: If `history` lacks a column, or no candidate is a known item.
        """
        service, n = self.service, checks.whole_number("n", n, 1)
        banned, row_ids = self._banned(candidates, exclude), service.catalogue.row_ids
        if users is None and history is None:
            return self._lists(self._user_labels, service.recommend(np.arange(len(row_ids)), n, banned))
        asked = {} if users is None else {label_text(own): own for own in frames.as_list("users", users)}
        new = None if history is None else self._history(history, asked, add_users=users is None)
        numbers, labels = row_ids.numbers(asked), frames.id_array(list(asked.values()))
        listed = (
            service.recommend(numbers, n, banned) if new is None else service.recommend_after(numbers, new, n, banned)
        )
        return self._lists(labels, listed)

    def similar(
        self, items: IdList, n: int = 10, *, candidates: IdList | None = None, exclude: IdList | None = None
    ) -> pd.DataFrame:
        """The items that the same people choose. `candidates` and `exclude` are as in `recommend`.

        Returns:
            The columns `item`, `similar`, `rank` (from 1) and `score`, the cosine of their implicit factors. An item
                with neither lines nor features has no list.

        Raises:
            InputError: If an item is unknown.
        """
        service, asked = self.service, {label_text(own): own for own in frames.as_list("items", items)}
        numbers = service.catalogue.col_ids.numbers(asked)
        if (numbers < 0).any():
            unknown = list(asked.values())[numbers.argmin()]
            raise InputError(f"No item has the id {unknown!r}. They look like {self._item_labels[:1].tolist()[0]!r}.")
        listed = service.similar(numbers, checks.whole_number("n", n, 1), self._banned(candidates, exclude))
        own, others = self._item_labels[numbers[listed.asked]], self._item_labels[listed.items]
        return pd.DataFrame({"item": own, "similar": others, "rank": listed.ranks, "score": listed.scores})

    def predict(self, pairs: Lines, *, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The rating of each pair, within the range of those fitted. An unknown id rests on averages.

        Args:
            pairs: The columns that `fit` was given; or just two, the users and then the items.
            return_std: Whether to give each rating's standard deviation too. It follows the user's own spread.

        Returns:
            An array with a value for each pair, or with `return_std` two.

        Raises:
            InputError: If the fit had no ratings.
        """
        predictor, frame = self.service.predictor, frames.as_frame("pairs", pairs)
        if predictor is None:
            raise InputError(
                "The model was fitted on clicks or counts, so it has no rating to predict. To rank some items, pass "
                "them to recommend as candidates; or fit with feedback='ratings'."
            )
        rows, cols = (
            known.look_up(frames.read_ids(column)[0])
            for known, column in zip((predictor.row_ids, predictor.col_ids), self._id_columns(frame), strict=True)
        )
        predictions = predictor.predict(rows, cols).numpy()
        if not return_std:
            return predictions
        if (deviations := predictor.deviations(rows, cols)) is None:
            raise InputError("return_std needs a model of ratings that was fitted by the default method.")
        return predictions, deviations.numpy()

    @property
    def feedback_(self) -> str:
        return self.service.feedback

    @property
    def settings_(self) -> dict[str, float]:
        return asdict(self.service.ranker.recipe)

    @classmethod
    def from_model(cls, model: StoredModel, device: str | torch.device = "cpu") -> "Recommender":
        """The recommender in a model that a command saved from ratings, in this release or an earlier one.

        Raises:
            InputError: If the model holds no ids.
        """
        if getattr(model, "metadata", {}).get("task") != TASK:
            raise InputError("The model holds no users and items. Give one from complete --save.")
        own = cls(device=device)
        service = Service.restored(model.metadata, model, own.device)
        if service.improvised:
            warnings.warn(REFIT_ADVICE, UserWarning, stacklevel=2)
        return own._serve(service)

    @classmethod
    def serving(cls, service: Service) -> "Recommender":
        """For the commands, whose ids are text."""
        return cls(device=service.ranker.data.device)._serve(service)

    def to(self, device: str | torch.device) -> Self:
        """Moves the fit to another device. `load` gives it on the CPU."""
        service, self.device = self.service, checks.device("device", device)
        model = None if service.predictor is None else service.predictor.model
        self._fitted = Service.restored(service.metadata(), model, self.device)
        return self

    def __repr__(self) -> str:
        if self._fitted is None:
            return f"Recommender(method={self.method!r})"
        data = self._fitted.ranker.data
        return f"Recommender({data.n_users:,} users, {data.n_items:,} items, feedback={self.feedback_!r})"

    def stored(self) -> dict[str, Any]:
        service = self.service
        return {
            "arguments": {name: getattr(self, name) for name in _ARGUMENTS},
            "service": service.metadata(),
            "model": None if service.predictor is None else packed(service.predictor.model),
            "columns": list(map(plain_label, self._columns)),
            "labels": [list(map(plain_label, side.tolist())) for side in (self._user_labels, self._item_labels)],
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Recommender":
        own, model = cls(**stored["arguments"]), None if stored["model"] is None else unpacked(stored["model"])
        return own._serve(Service.restored(stored["service"], model, own.device), stored["columns"], *stored["labels"])

    def _serve(
        self,
        service: Service,
        columns: list[Any] | None = None,
        users: list[Any] | None = None,
        items: list[Any] | None = None,
    ) -> Self:
        """By default the columns and the ids are the catalogue's text."""
        catalogue = service.catalogue
        self._fitted, self._columns = service, columns or catalogue.names
        self._user_labels = frames.id_array(users or catalogue.row_ids.names)
        self._item_labels = frames.id_array(items or catalogue.col_ids.names)
        return self

    @property
    def service(self) -> Service:
        if self._fitted is None:
            raise InputError("The recommender has not been fitted. Call fit first.")
        return self._fitted

    @staticmethod
    def _check_roles(*labels: Hashable | None) -> None:
        if len(set(labels)) < len(labels):
            raise InputError(f"user, item and value must name different columns, not {labels}.")

    def _id_columns(self, frame: pd.DataFrame) -> list[pd.Series]:
        for labels in (self._columns[:2], ["user", "item"]):
            if all(label in frame.columns for label in labels):
                return [column_of(frame, label, "ids") for label in labels]
        if frame.shape[1] >= 2 and isinstance(frame.columns, pd.RangeIndex):
            return [frame[0], frame[1]]
        return [column_of(frame, *pair) for pair in zip(self._columns, ("user", "item"), strict=False)]

    def _history(self, history: Lines, asked: dict[str, Any], *, add_users: bool) -> Ratings:
        """Its usable lines, whose rows are positions in `asked`."""
        frame, service, value = frames.as_frame("history", history), self.service, self._columns[2]
        (users, given), (items, _) = map(frames.read_ids, self._id_columns(frame))
        if add_users:
            asked.update(zip(users.names, given, strict=True))
        if isinstance(history, Observed) or is_sparse(history):
            value = "value"
        elif value not in frame.columns and isinstance(frame.columns, pd.RangeIndex) and frame.shape[1] > 2:
            value = 2
        if not service.catalogue.has_values or (value not in frame.columns and service.predictor is None):
            value = None
        lines = Ratings(Ids(list(asked)).look_up(users), service.catalogue.col_ids.look_up(items), np.ones(len(frame)))
        lines = _with_values(lines, frame, value)
        return _merged(lines.take((lines.rows >= 0) & (lines.cols >= 0)), service.feedback, value)

    def _banned(self, candidates: IdList | None, exclude: IdList | None) -> Tensor | None:
        def known(name: str, ids: IdList | None) -> np.ndarray | None:
            if ids is None:
                return None
            numbers = self.service.catalogue.col_ids.numbers(map(label_text, frames.as_list(name, ids)))
            if name == "candidates" and len(numbers) and numbers.max() < 0:
                example = self._item_labels[:1].tolist()[0]
                raise InputError(f"No candidate is a known item. Their ids look like {example!r}.")
            return numbers[numbers >= 0]

        return self.service.banned(known("candidates", candidates), known("exclude", exclude))

    def _lists(self, users: np.ndarray, listed: Listed) -> pd.DataFrame:
        columns = {"user": users[listed.asked], "item": self._item_labels[listed.items], "rank": listed.ranks}
        columns |= {"score": listed.scores, "popular": listed.popular}
        if listed.predictions is not None:
            columns["prediction"] = listed.predictions
        return pd.DataFrame(columns, copy=False)


REFIT_ADVICE = (
    "This model was saved without lists, so they are made from its ratings, with no tuning. "
    "Refitting with complete --save gives better lists."
)


def _with_values(lines: Ratings, frame: pd.DataFrame, value: Hashable | None) -> Ratings:
    if value is None:
        return lines
    values = frames.read_values(column_of(frame, value, "value"))
    return Ratings(lines.rows, lines.cols, values, lines.times).take(~np.isnan(values))


def _merged(lines: Ratings, feedback: str, value: Hashable | None) -> Ratings:
    if feedback == "ratings":
        return lines.merged()
    if (lines.values < 0).any():
        raise InputError(
            f"Column {value!r} holds {lines.values.min():g}, but counts cannot be negative. "
            "Drop those rows, or use feedback='ratings'."
        )
    return lines.take(lines.values > 0).merged(add=True)
