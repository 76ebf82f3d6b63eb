"""Choosing k by BIC or AIC, and the standard errors of a support."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits, watch
from torchopt_lab.core.result import Status
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.estimators.selecting.data import PATIENCE, TOL, Data, Path
from torchopt_lab.subset.solve import prepare
from torchopt_lab.subset.sparse import columns_of

_SHORT_SEARCH = 4
"""The steps that the tree is given for each size. Only the chosen size is searched to the end."""
_CLOSE = 30.0
"""A size whose score by swaps is worse than the best by more, and which is larger, is not searched."""
_PERFECT = 1e-5
"""Of what counts as a negligible objective: smaller losses are rounding, and count as equal."""
_MOST_LEFT_OUT, _PAST_BEST = 8, 3
"""So many categories are tried left out: the largest of those in supports up to this far past the best."""
_TIE = 1e-6
_DEPENDENT = 1e-10


def by_criterion(data: Data, criterion: str, budget: Budget) -> Path:
    """By swaps. A large category can fit best at every k and never pay its price, so each is tried left out."""
    path, rules = _by_swaps(data, criterion, (), budget), data.rules(data.settings.k)
    groups, tried = rules.groups, set(rules.forced.tolist())
    owners, sizes = groups.of_column.tolist(), groups.sizes.tolist()
    for _ in range(_MOST_LEFT_OUT):
        near = {owners[column] for support in path.supports[: path.best + _PAST_BEST] for column in support}
        if budget.remaining == 0 or not (large := sorted(group for group in near - tried if sizes[group] > 1)):
            break
        tried.add(group := max(large, key=sizes.__getitem__))
        columns = tuple(column for column, owner in enumerate(owners) if owner == group)
        other = _by_swaps(data, criterion, path.left_out + columns, budget)
        path = other if min(other.scores) < min(path.scores) - _TIE and not other.is_cut_short else path
    return path


def _by_swaps(data: Data, criterion: str, left_out: tuple[int, ...], budget: Budget) -> Path:
    """Raises k until the score has not fallen for a few steps."""
    sizes, scores, supports, support = list[int](), list[float](), [], data.no_columns()
    for k in data.sizes(left_out):
        support = data.swapped(data.whole, data.rules(k, left_out), support)
        # A fit of nearly as many columns as rows has no error left to judge.
        if sizes and len(support) + 2 >= data.count:
            break
        sizes, scores = [*sizes, k], [*scores, score(data, criterion, support)]
        supports.append(support.tolist())
        if len(scores) > _first_least(scores) + PATIENCE or (budget.remaining == 0 and len(scores) > 1):
            break
    return Path(sizes, scores, supports, [False] * len(sizes), _first_least(scores), budget.remaining == 0, left_out)


def searched(data: Data, criterion: str, path: Path, budget: Budget) -> Path:
    """After a short search of each size that might be the best."""
    scores, supports, proved = list(path.scores), list(path.supports), list(path.proved)
    places = [place for place, own in enumerate(scores) if place <= path.best or own < scores[path.best] + _CLOSE]
    for done, place in enumerate(places):
        if budget.remaining > 0:
            share = Budget(Limits(TOL, _SHORT_SEARCH, budget.remaining / (len(places) - done)), budget)
            rules, start = data.rules(path.sizes[place], path.left_out), data.no_columns().new_tensor(supports[place])
            with watch(None):
                result = prepare(data.whole, rules, replace(data.settings, method="tree"), share, start).solve()
            supports[place], proved[place] = result.support.tolist(), bool(result.status == Status.OPTIMAL)
            scores[place] = score(data, criterion, result.support)
    return path._replace(scores=scores, supports=supports, proved=proved, best=_first_least(scores))


def score(data: Data, criterion: str, support: Tensor) -> float:
    """-2 log-likelihood, up to a constant, plus a price for each free parameter."""
    count, (weight, bias) = data.count, data.whole.fitted(support)[:2]
    columns = columns_of(data.X, support)
    losses = data.losses(columns @ weight + bias, data.y)
    loss = (losses.sum() if data.weights is None else losses @ data.weights).item()
    loss = max(loss, _PERFECT * data.whole.negligible, torch.finfo(torch.float64).tiny)
    deviance = 2 * loss if data.is_logistic else count * math.log(loss / count)
    parameters = int(torch.linalg.matrix_rank(_information(data, columns), _DEPENDENT * count, hermitian=True))
    return deviance + parameters * (2 if criterion == "aic" else math.log(count)) + _search_price(data, support)


def is_wide(data: Data) -> bool:
    """Whether there are so many supports that some fit the noise, and neither criterion would stop."""
    return data.X.shape[1] > data.count / 2


def _search_price(data: Data, support: Tensor) -> float:
    """That of Chen and Chen's extended BIC, on wide data: twice the log of the number of supports of this size."""
    if not is_wide(data):
        return 0.0
    groups = data.rules(data.settings.k).groups
    size = min(len(groups.of_column[support].unique()), groups.count // 2)
    return 2 * math.log(math.comb(groups.count, size))


def standard_errors(data: Data, model: LinearModel, support: Tensor, scaling: Scaling) -> Tensor:
    """Of the coefficients and then of the intercept, in the user's units, as if the support had been fixed."""
    columns, variance, shares = columns_of(data.X, support), 1.0, None
    scores, size = columns @ model.weight[support] + model.bias, len(support) + data.settings.fit_intercept
    if data.is_logistic:
        shares = scores.sigmoid() * scores.neg().sigmoid()
    else:
        squares, freedom = (data.y - scores).square(), data.count - size
        variance = (squares.sum() if data.weights is None else squares @ data.weights).item()
        variance = variance / freedom if freedom > 0 else math.nan
    root, broken = torch.linalg.cholesky_ex(_information(data, columns, shares))
    units = torch.nn.functional.pad(1 / scaling.spread[support], (0, 1), value=1.0).diag()
    units[-1, :-1] = -scaling.mean[support] / scaling.spread[support]
    halves = torch.linalg.solve_triangular(root, units[:, :size].T, upper=False)
    return (variance * halves.square().sum(0)).sqrt().masked_fill(broken > 0, math.nan)


def _information(data: Data, columns: Tensor, shares: Tensor | None = None) -> Tensor:
    design = torch.nn.functional.pad(columns, (0, int(data.settings.fit_intercept)), value=1.0)
    shares = torch.ones_like(data.y) if shares is None else shares
    return (design.T * (shares if data.weights is None else shares * data.weights)) @ design


def _first_least(scores: list[float]) -> int:
    return scores.index(min(scores))
