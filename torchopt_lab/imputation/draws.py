"""Multiple imputation. Each draw first refits the model under random weights on the rows (Rubin's Bayesian bootstrap),
so that the draws differ by what is unknown of the model, and not only by its noise."""

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.imputation import low_rank
from torchopt_lab.imputation.autoregression import Autoregression
from torchopt_lab.imputation.gaussian import GaussianEM
from torchopt_lab.imputation.mixtures import Mixtures
from torchopt_lab.imputation.model import Imputation
from torchopt_lab.imputation.solve import MAX_ITER, TOL
from torchopt_lab.imputation.timeline import Timeline

_STEPS = 8
_MOST_ROWS = 20_000
"""Mixtures are refitted on so many."""
_LEAST_PILE, _DONORS = 0.2, 10


def draw(model: Imputation, table: Tensor, timeline: Timeline | None, generator: np.random.Generator) -> Tensor:
    coding, coded, budget = model.coding, model.coding.encode(table), Budget(Limits(TOL, MAX_ITER))
    if model.drawn_from == "autoregression":
        assert model.autoregression is not None and model.timeline is not None and timeline is not None
        start = model.timeline.interpolated(model.rows, torch.zeros_like(model.rows))
        settings = model.timeline, model.autoregression.lags, coding.floor, _STEPS // 2, generator, budget
        refitted = Autoregression.fit(model.rows, start, *settings, model.autoregression, bootstrap=True)
        means = model.blended(coded, timeline)
        drawn = refitted.fills(coded, means.where(coded.isnan(), coded), timeline, generator)
    elif model.drawn_from == "low_rank":
        assert model.low_rank is not None
        means = model.blended(coded, timeline)
        drawn = means + low_rank.deviations(model.low_rank, coded) * randomness.normal(generator, coded.shape, coded)
    else:
        return _from_mixture(model, *_refitted(model, generator, budget), table, timeline, generator)
    luck = randomness.uniform(generator, coded.shape, coded)
    return coding.decode(means.where(coding.is_indicator, drawn), luck).where(table.isnan(), table)


def _refitted(model: Imputation, generator: np.random.Generator, budget: Budget) -> tuple[Mixtures, Mixtures]:
    """One mixture under equal weights, and under the random ones."""
    rows = model.rows[~model.rows.isnan().all(1)]
    weights = -randomness.uniform(generator, (len(rows),), rows).log()
    if model.drawn_from == "gaussian":
        assert model.gaussian is not None
        solver = GaussianEM.of(rows, model.coding.floor, model.gaussian, weights)
        return Mixtures.of_one(model.gaussian), Mixtures.of_one(run(solver, budget).state.gaussian)
    mixtures: Mixtures = getattr(model, model.drawn_from)
    chosen = randomness.subset(generator, len(rows), _MOST_ROWS, rows.device)
    fitted = mixture = mixtures.single(int(generator.integers(len(mixtures.sizes))))
    blocks = mixture.blocks(rows[chosen])
    for _ in range(_STEPS):
        mixture = mixture.stepped(blocks, weights[chosen])
        fitted = fitted.stepped(blocks) if model.coding.is_indicator.any() else fitted
    return fitted, mixture


def _from_mixture(
    model: Imputation,
    fitted: Mixtures,
    mixture: Mixtures,
    table: Tensor,
    timeline: Timeline | None,
    generator: np.random.Generator,
) -> Tensor:
    """One category after another, each given those before it, and then all the numbers together."""
    coding, table = model.coding, table.clone()
    for column in coding.source[coding.is_indicator].unique().tolist():
        if (rows := table[:, column].isnan()).any():
            chances = coding.in_range(mixture.fills(coding.encode(table[rows]), coding))
            table[rows, column] = coding.decode(chances, randomness.uniform(generator, chances.shape, chances))[
                :, column
            ]
    coded = coding.encode(table)
    drawn = coding.decode(mixture.draw(coded, generator))
    if coding.is_indicator.any():
        # A mixture shrinks the categories' effects, so its draws are moved to lie about the fills.
        own, fills = (coding.decode(means) for means in (fitted.fills(coded, None), model.blended(coded, timeline)))
        low, high = coding.bounds
        in_proportion = low + (drawn - low) * (fills - low) / (own - low)
        # A shift down could pass the lower bound.
        drawn = in_proportion.where((fills < own) & low.isfinite(), drawn + fills - own).clamp(low, high)
    drawn = drawn.where(table.isnan(), table)
    for column in _piled_columns(model):
        if (rows := table[:, coding.source[column]].isnan()).any():
            drawn[rows, coding.source[column]] = _matched(model, mixture, coding.encode(drawn[rows]), column, generator)
    return drawn


def _piled_columns(model: Imputation) -> list[int]:
    """The coded columns that hold their bound so often that no Gaussian has their shape, such as debts of 0."""
    coding = model.coding
    ends = (coding.bounds[:, coding.source] - coding.mean) / coding.spread
    piles = (model.rows[None] - ends[:, None]).abs_().lt_(1e-9).sum(1).amax(0)
    return (
        (piles >= _LEAST_PILE * (~model.rows.isnan()).sum(0).clamp(min=_DONORS / _LEAST_PILE)).nonzero()[:, 0].tolist()
    )


def _matched(
    model: Imputation, mixture: Mixtures, coded: Tensor, column: int, generator: np.random.Generator
) -> Tensor:
    """Predictive mean matching: the observed value of one of the rows whose prediction is nearest."""
    coding, donors = model.coding, model.rows[~model.rows[:, column].isnan()]
    picks = generator.integers(len(donors), size=min(len(donors), _MOST_ROWS))
    donors = donors[torch.from_numpy(picks).to(coded.device)]
    rows = torch.cat([donors, coded])
    rows[:, column] = torch.nan
    theirs, own = mixture.fills(rows, None)[:, column].split([len(donors), len(coded)])
    theirs, order = theirs.sort(stable=True)
    # Among equal predictions, any place.
    first, last = (torch.searchsorted(theirs, own.contiguous(), right=right) for right in (False, True))
    first, last = (first - _DONORS // 2).clamp(min=0), (last + _DONORS // 2).clamp(max=len(donors))
    places = first + (randomness.uniform(generator, own.shape, own) * (last - first)).long()
    values = donors[order[places], column] * coding.spread[column] + coding.mean[column]
    low, high = coding.bounds[:, coding.source[column]]
    tiny = 1e-9 * coding.spread[column]
    return low.where(values < low + tiny, high.where(values > high - tiny, values))
