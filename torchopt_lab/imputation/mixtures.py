"""Several Gaussian mixtures, fitted side by side by a few steps of EM. Their average follows curved relations.

Each starts from random rows as centres. A component's covariance is shrunk towards a share of the one Gaussian's, so a
small component is a local shift of the global regression, and a large one has its own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.state import checkpointed
from torchopt_lab.imputation.conditional import Block, Conditional, Gaussians, blocks_of, conditionals
from torchopt_lab.imputation.problem import Coding
from torchopt_lab.imputation.warp import Warp

_PRIOR_SHARE, _PRIOR_ROWS_PER_COLUMN = 0.3, 0.5
"""The prior covariance, as a share of the one Gaussian's, and how many rows it weighs."""
_TEMPERING = 0.7
"""Fills take the densities to this power, since components fitted to few rows are too sure of themselves."""
_LEADING_COLUMNS, _NEAR, _FAR = 3, 0.2, 5.0
"""Unwarped mixtures first divide the rows by about so many columns, as trees would, with these variances in them and
in the rest. So they differ more from the warped ones, and the average gains more."""
_LEAST_SHARE = 1e-3
_LEAST_LOG = -60.0
"""Smaller responsibilities are nothing, and would be slow subnormal numbers once multiplied."""


@checkpointed()
class Mixtures(NamedTuple):
    means: Tensor
    covariances: Tensor
    log_weights: Tensor
    prior: Tensor
    """The covariance that the components' are drawn towards."""
    sizes: tuple[int, ...]
    """How many of the components, in order, make each mixture."""
    warp: Warp | None = None
    """The components are Gaussian after it."""

    @classmethod
    def of_one(cls, gaussian: Gaussians) -> "Mixtures":
        return cls(*gaussian, gaussian.means.new_zeros(1), gaussian.covariances, (1,))

    @classmethod
    def around(
        cls, rows: Tensor, gaussian: Gaussians, sizes: Sequence[int], generator: np.random.Generator, warp: Warp | None
    ) -> "Mixtures":
        """With centres among the complete `rows`."""
        centres = torch.cat([rows[randomness.subset(generator, len(rows), size, rows.device)] for size in sizes])
        prior, count = _PRIOR_SHARE * gaussian.covariances, len(centres)
        covariances = prior.expand(count, -1, -1)
        if warp is None:
            # The Gaussian times a kernel about each centre, which keeps its regressions.
            leads = generator.random((len(sizes), rows.shape[1])) < min(_LEADING_COLUMNS / rows.shape[1], 0.5)
            kernels = torch.diag_embed(rows.new_tensor(np.where(leads, _NEAR, _FAR).repeat(sizes, 0)))
            gains = torch.linalg.solve_ex(
                gaussian.covariances + kernels, gaussian.covariances.expand_as(kernels)
            ).result
            centres = gaussian.means + ((centres - gaussian.means)[:, None] @ gains)[:, 0]
            covariances = (kernels @ gains + gains.mT @ kernels) / 2
        return cls(centres, covariances, centres.new_zeros(count), prior, tuple(sizes), warp)

    def single(self, index: int) -> "Mixtures":
        own = slice(sum(self.sizes[:index]), sum(self.sizes[: index + 1]))
        parts = self.means[own], self.covariances[own], self.log_weights[own]
        return Mixtures(*parts, self.prior, (self.sizes[index],), self.warp)

    def posteriors(self, blocks: list[Block], power: float = 1.0) -> Iterator[tuple[Conditional, Tensor]]:
        """Each block's conditionals, and its responsibilities (rows, K), which add up to 1 within each mixture."""
        for part in conditionals(blocks, Gaussians(self.means, self.covariances)):
            logits = (part.log_density * power + self.log_weights).split(self.sizes, 1)
            yield part, torch.cat([own.log_softmax(1) for own in logits], 1).clamp_(min=_LEAST_LOG).exp_()

    def stepped(self, blocks: list[Block], row_weights: Tensor | None = None) -> "Mixtures":
        totals, sums = torch.zeros_like(self.log_weights), torch.zeros_like(self.means)
        scatter = self.means.new_zeros(self.covariances.shape)
        for part, weights in self.posteriors(blocks):
            weights = weights if row_weights is None else weights * row_weights[part.block.places, None]
            part.add_scatter(weights, totals, sums, scatter)
        shift, prior_rows = sums / totals[:, None], _PRIOR_ROWS_PER_COLUMN * self.means.shape[1]
        scatter -= sums[:, :, None] * shift[:, None]
        scatter += prior_rows * self.prior
        covariances = (scatter + scatter.mT) / (2 * (totals + prior_rows))[:, None, None]
        return Mixtures(self.means + shift, covariances, totals.log(), self.prior, self.sizes, self.warp)

    def blocks(self, coded: Tensor) -> list[Block]:
        return blocks_of(coded if self.warp is None else self.warp.apply(coded), len(self.means))

    def fills(self, coded: Tensor, coding: Coding | None) -> Tensor:
        """The holes' means. With a `coding`, those of indicators are chances."""
        filled, has_levels = coded.clone(), coding is not None and bool(coding.is_indicator.any())
        for part, weights in self.posteriors(self.blocks(coded), _TEMPERING):
            rows, columns = part.block.cell_rows, part.block.cell_columns
            means = estimates = part.shifts + self.means.T[columns]
            if self.warp is not None or has_levels:
                variances = part.variances()
                estimates = means if self.warp is None else self.warp.expected(means, variances, columns)
                if coding is not None and has_levels:
                    chances = self._chances(means, variances, columns, coding)
                    estimates = torch.where(coding.is_indicator[columns, None], chances, estimates)
            filled[part.block.places[rows], columns] = (estimates * weights[rows]).sum(1) / len(self.sizes)
        return filled

    def draw(self, coded: Tensor, generator: np.random.Generator) -> Tensor:
        """From a single mixture: a component for each row, and then its holes."""
        drawn = torch.empty_like(coded)
        for part, weights in self.posteriors(self.blocks(coded)):
            chosen = (weights / -randomness.uniform(generator, weights.shape, weights).log()).argmax(1)
            rows = torch.arange(len(chosen), device=coded.device)
            values = part.deviations[chosen, rows] + self.means[chosen]
            for (own, columns), covariances in zip(part.block.groups, part.covariances, strict=True):
                factors = torch.linalg.cholesky_ex(
                    covariances[:, :, rows[own] - own.start, chosen[own]].permute(2, 0, 1)
                ).L
                noise = factors @ randomness.normal(generator, (*factors.shape[:2], 1), factors)
                values[own].scatter_add_(1, columns.T, noise[..., 0])
            drawn[part.block.places] = values
        return drawn if self.warp is None else self.warp.undo(drawn)

    def _chances(self, means: Tensor, variances: Tensor, columns: Tensor, coding: Coding) -> Tensor:
        """As in discriminant analysis: the odds within the component, times the ratio that the row's cells give.

        A plain regression on an indicator would never find a rare level the likeliest.
        """
        no, yes = ((end - coding.mean) / coding.spread for end in (0, 1))
        low, high = (no, yes) if self.warp is None else (self.warp.apply(no), self.warp.apply(yes))
        middle, step = (low + high) / 2, high - low
        shares = ((self.means - low) / step).clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
        base = shares.logit() - (self.means - middle) * step / self.covariances.diagonal(0, 1, 2)
        logits = base.T[columns] + (means - middle[columns, None]) * step[columns, None] / variances
        return torch.lerp(no[columns, None], yes[columns, None], logits.sigmoid_())
