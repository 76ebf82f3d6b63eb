"""Variational Bayes at the width that the data supports. A sweep costs the cube of the width, whatever survives."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchopt_lab.completion.prior import Prior
from torchopt_lab.completion.problem import WIDENING_STREAM, Problem
from torchopt_lab.core import randomness
from torchopt_lab.linalg.small_systems import triangle

if TYPE_CHECKING:
    from torchopt_lab.completion.bayes import BayesState

LEAST_NARROWED = 10
"""Sweeps of this width are cheap, so no factor is dropped below it."""
_LEAST_FIRST = 16
_FIRST_PER_ENTRY = 2
"""A fit starts with this many factors for each entry that an average row or column has to itself, or `_LEAST_FIRST`."""
_DYING, _FIRM = 0.25, 0.5
"""Of a factor's second moment, the share in its mean. Under the first it shrinks away; over the second it is needed."""
_CROWDED = 0.75
"""A fit that keeps this share of the most factors that it has had may need more still."""
SETTLING_SWEEPS = 3
"""New factors start at random, so neither they nor the progress are judged for so long."""


def first_width(problem: Problem) -> int:
    totals = problem.totals
    supported = _FIRST_PER_ENTRY * totals.entries // (totals.used_rows + totals.used_cols)
    return problem.rank if problem.warm_start is not None else min(problem.rank, max(supported, _LEAST_FIRST))


def _determined(state: "BayesState", counts: Tensor) -> Tensor:
    """For each factor, the share of its second moment over the entries that lies in its mean."""
    places = triangle(state.columns.shape[1], counts.device)[2].diagonal()
    weights = counts.to(state.columns.dtype)
    squares = weights @ state.columns.square()
    return (squares / (squares + state.covariance[places] @ weights))[:-1].nan_to_num()


def narrowed(state: "BayesState", counts: Tensor) -> "BayesState | None":
    """Without the factors that are shrinking away, or None if there are none."""
    rank = state.columns.shape[1] - 1
    if rank <= LEAST_NARROWED:
        return None
    shares = _determined(state, counts)
    alive = max(int((shares >= _DYING).sum()), LEAST_NARROWED)
    if alive == rank:
        return None
    kept = torch.nn.functional.pad(shares.topk(alive).indices.sort().values, (0, 1), value=rank)
    first, second, _ = triangle(alive + 1, kept.device)

    def marginal(prior: Prior) -> Prior:
        covariance = torch.linalg.inv_ex(prior.precision).inverse[kept][:, kept]
        return Prior(prior.weights[:, kept], torch.linalg.inv_ex(covariance).inverse, prior.shrinkage)

    return replace(
        state,
        columns=state.columns[:, kept],
        covariance=state.covariance[triangle(rank + 1, kept.device)[2][kept[first], kept[second]]],
        row_prior=marginal(state.row_prior),
        col_prior=marginal(state.col_prior),
        widest=max(state.widest, rank),
    )


def widened(state: "BayesState", problem: Problem) -> "BayesState | None":
    """With twice the factors if it has lost few and needs all that it has, and else None. The new ones are random."""
    rank = state.columns.shape[1] - 1
    if max(rank, state.widest) >= problem.rank or rank < _CROWDED * state.widest:
        return None
    if _determined(state, problem.col_counts).min() < _FIRM:
        return None
    variance = torch.linalg.inv_ex(state.col_prior.precision).inverse.diagonal()[:-1].min()
    wider = padded(state, min(2 * rank, problem.rank), variance)
    new = wider.columns[:, rank:-1]
    draws = randomness.normal(randomness.stream(problem.seed, state.sweeps, WIDENING_STREAM), tuple(new.shape), new)
    new.copy_(draws * variance.sqrt())
    return replace(wider, widened_at=state.sweeps)


def padded(state: "BayesState", rank: int, column_variance: Tensor | float = 1.0) -> "BayesState":
    """The same model with `rank` factors, of which the added ones are zero."""
    width, device = state.columns.shape[1], state.columns.device
    if width == rank + 1:
        return state
    places = torch.nn.functional.pad(torch.arange(width - 1, device=device), (0, 1), value=rank)
    first, second, _ = triangle(width, device)

    def spread(matrix: Tensor) -> Tensor:
        return matrix.new_zeros(len(matrix), rank + 1).index_copy_(1, places, matrix)

    def extended(prior: Prior, variance: Tensor | float) -> Prior:
        precision = torch.eye(rank + 1, dtype=prior.precision.dtype, device=device) / variance
        precision[places[:, None], places] = prior.precision
        return Prior(spread(prior.weights), precision, prior.shrinkage)

    covariance = state.covariance.new_zeros((rank + 1) * (rank + 2) // 2, len(state.columns))
    covariance[triangle(rank + 1, device)[2][places[first], places[second]]] = state.covariance
    priors = {"row_prior": extended(state.row_prior, 1.0), "col_prior": extended(state.col_prior, column_variance)}
    return replace(state, columns=spread(state.columns), covariance=covariance, **priors)  # type: ignore[arg-type]
