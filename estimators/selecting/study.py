"""A whole selection: the size, its best support, and the runners-up."""

from dataclasses import replace
from typing import NamedTuple

from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.precision import solving
from torchopt_lab.estimators.selecting.criteria import by_criterion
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


def study(data: Data, criterion: str | None, runners_up: int, budget: Budget) -> Study:
    """Without a criterion, k is that of the settings. Only the tree ranks runners-up."""
    k, path, start = data.settings.k, None, None
    with solving(data.X.device), deferred_interrupt(budget):
        if criterion is not None:
            share = budget.share(_PATH_SHARE)
            path = cross_validate(data, share) if criterion == "cv" else by_criterion(data, criterion, share)
            k, start = path.sizes[path.best], data.no_columns().new_tensor(path.supports[path.best])
        rules, settings = data.rules(k), replace(data.settings, k=k)
        if runners_up and settings.method == "tree":
            result, *others = ranked(data.whole, rules, settings, budget.share(1.0), 1 + runners_up, start)
        else:
            result, others = prepare(data.whole, rules, settings, budget.share(1.0), start).solve(), []
    return Study(k, result, others, path)
