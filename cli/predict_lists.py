"""`predict --top` and `predict --similar`: lists from a saved model."""

from typing import Any

import numpy as np

from torchopt_lab.cli import lists
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.predict_ratings import read_newer_lines
from torchopt_lab.core.errors import InputError
from torchopt_lab.estimators.recommender import REFIT_ADVICE, Recommender
from torchopt_lab.estimators.recommending.service import Service
from torchopt_lab.files.tables.labels import clean_label
from torchopt_lab.files.tasks.ratings import Ids


def predict(job: Job, model: Any) -> None:
    if isinstance(model, Recommender):
        service = (model if model.device == job.device else model.to(job.device)).service
    else:
        service = Service.restored(model.metadata, model, job.device)
    if service.improvised:
        job.report.note(REFIT_ADVICE)
    (_similar if job.args.similar else _top)(job, service, job.args.top or lists.DEFAULT_TOP)


def _similar(job: Job, service: Service, count: int) -> None:
    catalogue = service.catalogue
    for name in job.args.similar:
        if name not in catalogue.col_ids:
            example = catalogue.col_ids.names[0]
            raise InputError(f"--similar {name}: no such {catalogue.names[1]}. Give ids such as {example!r}.")
    items = list(dict.fromkeys(map(catalogue.col_ids.number, job.args.similar)))
    listed = service.similar(np.array(items), count)
    if job.args.out:
        job.write(lists.similar_columns(service, items, listed), "the similar items")
    lists.report_similar(job, service, items, listed)


def _top(job: Job, service: Service, count: int) -> None:
    """For the users of `--for`; else those of `--ratings`; else all, of whom only a few are needed without `--out`."""
    args, catalogue = job.args, service.catalogue
    asked = Ids(list(dict.fromkeys(map(clean_label, args.chosen or []))))
    if args.ratings:
        ids = asked, catalogue.col_ids
        new = read_newer_lines(job, catalogue.names, service.feedback, *ids, has_values=catalogue.has_values)
        users = asked.names[: len(set(map(clean_label, args.chosen)))] if args.chosen else asked.names
        listed = service.recommend_after(catalogue.row_ids.numbers(users), new.take(new.rows < len(users)), count)
    else:
        users = asked.names or catalogue.row_ids.names[: None if args.out else lists.LISTS_SHOWN]
        listed = service.recommend(catalogue.row_ids.numbers(users), count)
    job.report.record(unseen=len(np.unique(listed.asked[listed.popular])))
    if args.out:
        job.write(lists.top_columns(service, users, listed), "the recommendations")
    lists.report_top(job, service, users if args.chosen else users[: lists.LISTS_SHOWN], listed)
    if not args.chosen and not args.out and len(asked or catalogue.row_ids) > lists.LISTS_SHOWN:
        job.report.note(f"Only {lists.LISTS_SHOWN} lists are shown. --for chooses others, and --out writes all.")
