"""The learned Gaussian prior of one side's vectors: x_i ~ N(intercept + S'f_i, precision^-1).

The slopes S on the standardised features f have the prior N(0, precision^-1 / shrinkage) and are integrated out, so
that the evidence chooses `shrinkage` and useless features cost nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.completion.regression import FeatureBasis, row_inputs
from torchopt_lab.core.launches import HOST, is_host, moved_together
from torchopt_lab.core.reduce import Reduce, one_process
from torchopt_lab.core.state import checkpointed


@checkpointed()
@dataclass(frozen=True)
class Prior:
    """Small matrices, all in float64."""

    weights: Tensor
    """Maps `row_inputs` to the prior mean."""
    precision: Tensor
    shrinkage: Tensor

    def transformed(self, matrix: Tensor, inverse_transposed: Tensor) -> "Prior":
        """The prior of `x @ matrix`."""
        return Prior(self.weights @ matrix, inverse_transposed.T @ self.precision @ inverse_transposed, self.shrinkage)


class Projection(NamedTuple):
    """Of posterior means: their average, their coordinates in the features' basis, and the scatter of the rest."""

    average: Tensor
    coordinates: Tensor
    unexplained: Tensor


class _Span(NamedTuple):
    """The small parts of a `FeatureBasis`."""

    count: Tensor  # type: ignore[assignment]
    mean: Tensor
    squares: Tensor
    weights: Tensor


class PriorFamily:
    """The priors that these items' counts and features allow. Items with no entries take no part in fitting.

    `refit` and `divergence` work on the host, where small matrices cost less than their launches would.
    """

    def __init__(
        self,
        counts: Tensor,
        features: Tensor | None,
        like: Tensor,
        reduce: Reduce = one_process,
        *,
        by_count: bool = True,
    ) -> None:
        self.reduce, self.counts, self.used = reduce, counts, counts > 0
        logs = counts.clamp(min=1).double().log()
        number, total, squares = reduce(torch.stack([self.used.sum(), logs.sum(), logs.square().sum()]))
        mean = total / number
        reach = 3 * (squares / number - mean**2).clamp(min=0).sqrt() * by_count
        self.count_range = torch.stack([(mean - reach).clamp(min=0), mean + reach]).exp().to(like.dtype)
        self.inputs = row_inputs(counts, self.count_range, features)
        self.features = own = FeatureBasis(self.inputs[:, 1:], self.used, centered=True, reduce=reduce)
        self.span = moved_together(_Span(own.count, own.mean, own.squares, own.weights), HOST)

    def initial(self, variances: Tensor) -> Prior:
        weights = variances.new_zeros(self.inputs.shape[1], len(variances))
        return Prior(weights, torch.diag(1 / variances), variances.new_tensor(10.0 * max(len(self.span.squares), 1)))

    def means(self, prior: Prior) -> Tensor:
        return self.inputs @ prior.weights.to(self.inputs.dtype)

    def typical_means(self, prior: Prior) -> Tensor:
        """As if every item had the mean log count. That mean is over entries, which mostly fall on popular items."""
        logs, counts = self.inputs[:, 1], self.counts.to(self.inputs.dtype)
        typical = self.reduce(counts @ logs) / self.reduce(counts.sum())
        return self.means(prior).addr_(typical - logs, prior.weights[1].to(logs.dtype))

    def refit(self, prior: Prior, means: Projection, covariance: Tensor) -> Prior:
        """A better prior for posteriors with these means, and this sum of covariances."""
        squares, width = self.span.squares, len(covariance)
        average, coordinates, unexplained = means
        shrinkage = prior.shrinkage
        if len(squares):
            # One step of EM, with the slopes' posterior under the present precision.
            slopes = coordinates * (squares.sqrt() / (squares + shrinkage))[:, None]
            energy = (slopes @ prior.precision * slopes).sum() + width * (1 / (squares + shrinkage)).sum()
            shrinkage = width * len(squares) / energy
        kept = (squares / (squares + shrinkage))[:, None]
        scatter = covariance + unexplained + coordinates.T @ ((1 - kept) * coordinates)
        slopes = self.span.weights @ (kept * coordinates)
        weights = torch.cat([(average - self.span.mean @ slopes)[None], slopes])
        precision = torch.linalg.inv_ex(scatter / self.span.count).inverse
        return Prior(weights, (precision + precision.T) / 2, shrinkage)

    def divergence(self, prior: Prior, means: Projection, covariance: Tensor, log_det_precision: Tensor) -> Tensor:
        """The KL divergence of the posteriors from the prior, summed over the items."""
        squares, count, width = self.span.squares, self.span.count, len(covariance)
        average, coordinates, unexplained = means
        offset = average - prior.weights[0] - self.span.mean @ prior.weights[1:]
        left = (prior.shrinkage / (squares + prior.shrinkage))[:, None]
        scatter = covariance + unexplained + coordinates.T @ (left * coordinates) + count * offset.outer(offset)
        own_log_det = torch.linalg.slogdet(prior.precision).logabsdet
        return (
            (scatter * prior.precision).sum()
            - count * (width + own_log_det)
            + log_det_precision
            - width * left.log().sum()
        ) / 2

    def project(self, means: Tensor) -> Projection:
        mask, basis = self.used[:, None], self.features.basis
        if not is_host(means.device):
            # In float64 nothing needs centring first, and the average is one more coordinate.
            directions, readout = self._with_intercept
            wide = means * directions[:, :1]
            along = self.reduce(readout @ wide)
            rest = wide.addmm_(directions, along, alpha=-1)
            return Projection(along[0], along[1:], self.reduce(rest.T @ rest))
        average = self.reduce((means * mask).sum(0, dtype=torch.float64)) / self.span.count
        apart = (means - average.to(means.dtype)).mul_(mask)
        coordinates = self.reduce(basis.T @ apart)
        rest = apart.addmm_(basis, coordinates, alpha=-1).double()
        return Projection(average, coordinates.double(), self.reduce(rest.T @ rest))

    @cached_property
    def _with_intercept(self) -> tuple[Tensor, Tensor]:
        """The constant and the basis, and the matrix that finds coordinates in them."""
        mask, basis = self.used[:, None].double(), self.features.basis.double()
        return torch.cat([mask, basis], 1), torch.cat([mask / self.features.count, basis], 1).T
