"""A whole selection: the size, its best support, and the runners-up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.precision import solving
from torchopt_lab.estimators.selecting.criteria import by_criterion, is_wide, searched
from torchopt_lab.estimators.selecting.data import Data, Path
from torchopt_lab.estimators.selecting.validation import cross_validate
from torchopt_lab.subset.solve import SubsetResult, prepare, ranked

CRITERIA = ("bic", "aic", "cv")
_PATH_SHARE = 0.6
"""Of the time. The rest is kept for the proof."""


class Study(NamedTuple):
    k: int
    result: SubsetResult
    runners_up: list[SubsetResult]
    path: Path | None
    data: Data


def study(
    data: Data, criterion: str | None, runners_up: int, budget: Budget, separable_ridge: float | None = None
) -> Study:
    """Without a criterion, k is that of the settings.

    A choice that nearly separates the classes is made again under `separable_ridge`, if that is given.
    """
    k, path, start = data.settings.k, None, None
    with solving(data.X.device), deferred_interrupt(budget):
        if criterion is not None:
            share = budget.share(_PATH_SHARE)
            path = cross_validate(data, share) if criterion == "cv" else by_criterion(data, criterion, share)
            k, start = path.sizes[path.best], data.no_columns().new_tensor(path.supports[path.best])
        if separable_ridge is not None:
            start = data.swapped(data.whole, data.rules(k), data.no_columns()) if start is None else start
            if data.separates(start):
                return study(replace(data, ridge=separable_ridge), criterion, runners_up, budget)
        if path is not None and criterion in ("bic", "aic") and data.settings.method != "swaps":
            path = searched(data, criterion, path, share)
            k, start = path.sizes[path.best], data.no_columns().new_tensor(path.supports[path.best])
        rules, settings = data.rules(k, () if path is None else path.left_out), replace(data.settings, k=k)
        if runners_up and settings.method == "tree":
            result, *others = ranked(data.whole, rules, settings, budget.share(1.0), 1 + runners_up, start)
        else:
            result, others = prepare(data.whole, rules, settings, budget.share(1.0), start).solve(), []
        if separable_ridge is not None and budget.remaining > 0 and data.separates(result.support):
            return study(replace(data, ridge=separable_ridge), criterion, runners_up, budget)
    return Study(k, result, others, path, data)


def remarks(found: Study, criterion: str | None, names: Sequence[str]) -> list[str]:
    """What the user should know of the path. `names` gives each column's variable."""
    path, notes = found.path, []
    if path is not None and path.left_out:
        notes.append(
            f"The criterion does better without {', '.join(dict.fromkeys(names[column] for column in path.left_out))}, "
            "whose levels are too many for what they add. The search and its proof are among the others."
        )
    if criterion in ("bic", "aic") and is_wide(found.data):
        notes.append("With so many columns for the rows, the criterion is extended by a price for the search.")
    if path is not None and path.is_cut_short:
        notes.append("The time ran out on the path, so a larger k may be better. Raise the time limit.")
    return notes
