"""Lists of recommendations in the commands: fitting and scoring them, and showing and writing them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchopt_lab.cli import recommending
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.recommending import Errors
from torchopt_lab.completion.ranking import LIST_LENGTH
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Result
from torchopt_lab.estimators.recommending.evaluation import ListScores, score_lists
from torchopt_lab.estimators.recommending.fitting import Options, fit_service
from torchopt_lab.estimators.recommending.service import Listed, Service
from torchopt_lab.files.tasks.dataset import RatingsDataset
from torchopt_lab.files.tasks.ratings import Ratings

DEFAULT_TOP = 10
LISTS_SHOWN = 3
"""Without `--for`, the report has so many lists, and the file all of them."""
_SCORE_DIGITS = 5
_FIRST_FIT_TIME = 0.7
"""Of the time that is left. The second fit needs no tuning."""
_KEYS = ("ndcg", "recall", "popularity_ndcg", "popularity_recall")


class Scored(NamedTuple):
    service: Service
    result: Result[Any]
    errors: Errors | None
    lists: ListScores | None
    held_out: int


def fit_and_score(
    job: Job, data: RatingsDataset, options: Options, test: Ratings | None, holdout: float, *, refit: bool
) -> Scored:
    """Tuning sees only the lines that are fitted. With `refit`, its recipe is then fitted on all."""
    train, test = recommending.split(job, data, test, holdout)
    refit = refit and len(train) < len(data.ratings)
    budget = Budget(Limits(0.0, None, job.time_limit(_FIRST_FIT_TIME if refit else 1.0)))
    service, result = fit_service(data, train, options, budget)
    errors = None if service.predictor is None else Errors.of(service.predictor, test)
    lists, recipe = score_lists(service.ranker, test), service.ranker.recipe
    if refit:
        # Freed first, since two inverses may not fit.
        del service, train
        budget = Budget(Limits(0.0, None, 0.0 if result.interrupted else job.time_limit()))
        service, result = fit_service(data, data.ratings, options, budget, recipe)
        job.report.note(recommending.REFITTED)
    return Scored(service, result, errors, lists, len(test))


def report_quality(job: Job, scored: Scored) -> None:
    report, ranker = job.report, scored.service.ranker
    recipe, liked = ranker.recipe, ranker.data.scale.liked
    parts = {"EASE": recipe.ease_share, f"implicit factors of rank {recipe.rank}": 1 - recipe.ease_share}
    blend = " and ".join(name if share == 1 else f"{share:.0%} {name}" for name, share in parts.items() if share)
    report.say(f"Lists: {blend}" + (", with the predicted rating" if liked is not None and recipe.rating_slope else ""))
    report.record(**dict.fromkeys(_KEYS), liked=liked, settings=vars(recipe))
    if scored.lists is None:
        return
    own, popular = scored.lists
    report.record(**dict(zip(_KEYS, (own.ndcg, own.recall, popular.ndcg, popular.recall), strict=True)))
    what = "lines" if liked is None else f"ratings of {liked:g} or more"
    report.say(f"Finding the held-out {what}, for {own.rows:,} user(s):")
    rows = [("these lists", own), ("the most popular", popular)]
    header = ["", f"NDCG@{LIST_LENGTH}", f"recall@{LIST_LENGTH}"]
    report.table(header, ([name, round(quality.ndcg, 3), round(quality.recall, 3)] for name, quality in rows))
    if own.ndcg < popular.ndcg:
        report.note("These lists do no better than the most popular items. The lines may be too few to show tastes.")


def report_top(job: Job, service: Service, users: Sequence[str], listed: Listed) -> None:
    """Of the first users that were asked about."""
    catalogue, shown = service.catalogue, int(np.searchsorted(listed.asked, len(users)))
    items, rated = catalogue.col_ids.names, listed.predictions is not None
    lists: dict[str, list[dict[str, Any]]] = {name: [] for name in users}
    columns = listed.asked, listed.items, listed.scores, _predictions(listed), listed.popular
    for asked, item, score, prediction, popular in zip(*(part[:shown].tolist() for part in columns), strict=True):
        named = {"id": items[item], "title": catalogue.titles.get(item)}
        lists[users[asked]].append({**named, "prediction": prediction, "score": score, "popular": popular})
    job.report.record(top=lists)
    for name, own in lists.items():
        why = " none is left" if not own else " it has no lines, so these are the most popular" * own[0]["popular"]
        job.report.say()
        job.report.say(f"Best for {catalogue.names[0]} {name}:{why}")
        _table(job, service, own, ["score", *["prediction"] * rated])


def report_similar(job: Job, service: Service, asked: Sequence[int], listed: Listed) -> None:
    catalogue, items = service.catalogue, service.catalogue.col_ids.names
    lists: list[list[dict[str, Any]]] = [[] for _ in asked]
    for place, item, score in zip(listed.asked.tolist(), listed.items.tolist(), listed.scores.tolist(), strict=True):
        lists[place].append({"id": items[item], "title": catalogue.titles.get(item), "score": score})
    job.report.record(similar={items[item]: own for item, own in zip(asked, lists, strict=True)})
    for item, own in zip(asked, lists, strict=True):
        title = f" ({catalogue.titles[item]})" if item in catalogue.titles else ""
        job.report.say()
        job.report.say(f"Like {catalogue.names[1]} {items[item]}{title}:" + ("" if own else " nothing is known of it"))
        _table(job, service, own, ["score"])


def top_columns(service: Service, users: Sequence[str], listed: Listed) -> list[tuple[str, Any]]:
    predictions, scores = _predictions(listed), listed.scores.round(_SCORE_DIGITS)
    return [
        (service.catalogue.names[0], np.array(users, dtype=object)[listed.asked]),
        ("place", listed.ranks),
        (service.catalogue.names[1], _item_names(service, listed.items)),
        ("prediction", scores if service.predictor is None else service.predictor.rounded(predictions)),
        *_titles(service, listed),
        ("score", scores),
        ("popular", listed.popular),
    ]


def similar_columns(service: Service, asked: Sequence[int], listed: Listed) -> list[tuple[str, Any]]:
    return [
        (service.catalogue.names[1], _item_names(service, np.array(asked)[listed.asked])),
        ("place", listed.ranks),
        ("similar", _item_names(service, listed.items)),
        *_titles(service, listed),
        ("score", listed.scores.round(_SCORE_DIGITS)),
    ]


def _predictions(listed: Listed) -> np.ndarray:
    """Without ratings, what is predicted is the score."""
    return listed.scores if listed.predictions is None else listed.predictions


def _item_names(service: Service, items: np.ndarray) -> np.ndarray:
    return np.array(service.catalogue.col_ids.names, dtype=object)[items]


def _titles(service: Service, listed: Listed) -> list[tuple[str, Any]]:
    titles = service.catalogue.titles
    return [("title", [titles.get(item) for item in listed.items.tolist()])] if titles else []


def _table(job: Job, service: Service, items: list[dict[str, Any]], figures: list[str]) -> None:
    if items:
        header = [*figures, service.catalogue.names[1], *["title"] * bool(service.catalogue.titles)]
        rows = ([*(round(item[name], 3) for name in figures), item["id"], item["title"] or ""] for item in items)
        job.report.table(header, (row[: len(header)] for row in rows))
