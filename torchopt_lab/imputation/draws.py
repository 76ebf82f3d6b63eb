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
from torchopt_lab.imputation.problem import Coding
from torchopt_lab.imputation.solve import MAX_ITER, TOL
from torchopt_lab.imputation.timeline import Timeline

_STEPS = 8
_MOST_ROWS = 20_000
"""Mixtures are refitted on so many."""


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
        return _from_mixture(_refitted(model, generator, budget), coding, table, generator)
    luck = randomness.uniform(generator, coded.shape, coded)
    return coding.decode(means.where(coding.is_indicator, drawn), luck).where(table.isnan(), table)


def _refitted(model: Imputation, generator: np.random.Generator, budget: Budget) -> Mixtures:
    rows = model.rows[~model.rows.isnan().all(1)]
    weights = -randomness.uniform(generator, (len(rows),), rows).log()
    if model.drawn_from == "gaussian":
        solver = GaussianEM.of(rows, model.coding.floor, model.gaussian, weights)
        return Mixtures.of_one(run(solver, budget).state.gaussian)
    mixtures: Mixtures = getattr(model, model.drawn_from)
    chosen = randomness.subset(generator, len(rows), _MOST_ROWS, rows.device)
    mixture = mixtures.single(int(generator.integers(len(mixtures.sizes))))
    blocks = mixture.blocks(rows[chosen])
    for _ in range(_STEPS):
        mixture = mixture.stepped(blocks, weights[chosen])
    return mixture


def _from_mixture(mixture: Mixtures, coding: Coding, table: Tensor, generator: np.random.Generator) -> Tensor:
    """One category after another, each given those before it, and then all the numbers together."""
    table = table.clone()
    for column in coding.source[coding.is_indicator].unique().tolist():
        if (rows := table[:, column].isnan()).any():
            chances = coding.in_range(mixture.fills(coding.encode(table[rows]), coding))
            table[rows, column] = coding.decode(chances, randomness.uniform(generator, chances.shape, chances))[
                :, column
            ]
    return coding.decode(mixture.draw(coding.encode(table), generator)).where(table.isnan(), table)
