"""What Gaussians say of each row's missing cells, given its observed ones.

With mean mu and precision P, the missing part m of a row has the covariance C = (P_mm)^-1 and the mean
mu_m - C P_mo (x_o - mu_o), and log det Sigma_oo = log det Sigma + log det P_mm. So only the missing block is factored.
Rows with equally many holes are factored together, for all the Gaussians at once.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.state import checkpointed
from torchopt_lab.linalg.small_systems import invert_all_positive

_BLOCK_NUMBERS = 2**21
"""The numbers that one block of rows holds for all the Gaussians: 16 MB in float64."""


@checkpointed()
class Gaussians(NamedTuple):
    means: Tensor
    """(K, p)."""
    covariances: Tensor
    """(K, p, p)."""


class Group(NamedTuple):
    """Consecutive rows of a block that each miss m cells."""

    rows: slice
    columns: Tensor
    """(m, rows)."""


class Block(NamedTuple):
    places: Tensor
    """Of its rows in the table."""
    values: Tensor
    """With zeros for the holes."""
    groups: list[Group]
    cell_rows: Tensor
    cell_columns: Tensor
    """The holes, group by group and in the order of each group's `columns`."""


def blocks_of(table: Tensor, components: int) -> list[Block]:
    """The rows in rising order of their holes, which NaN marks."""
    counts, order = table.isnan().sum(1).sort(stable=True)
    costs = (counts.square() + 3 * table.shape[1]).cumsum(0) * components // _BLOCK_NUMBERS
    return [_block(table, index) for index in order.split(costs.unique_consecutive(return_counts=True)[1].tolist())]


def _block(table: Tensor, index: Tensor) -> Block:
    values = table[index]
    holes, groups, top = values.isnan(), [], 0
    rows, columns = [index[:0]], [index[:0]]
    for count, height in zip(
        *(part.tolist() for part in holes.sum(1).unique_consecutive(return_counts=True)), strict=True
    ):
        if count:
            own = holes[top : top + height].nonzero()[:, 1].view(height, count).T.contiguous()
            groups.append(Group(slice(top, top + height), own))
            rows.append(torch.arange(top, top + height, device=index.device).repeat(count))
            columns.append(own.flatten())
        top += height
    return Block(index, values.nan_to_num_(0.0), groups, torch.cat(rows), torch.cat(columns))


class Conditional(NamedTuple):
    """Of one block, under each of K Gaussians."""

    block: Block
    log_density: Tensor
    """(rows, K), of the observed cells."""
    deviations: Tensor
    """(K, rows, p): the completed rows, less the Gaussian's mean."""
    shifts: Tensor
    """(holes, K): those deviations at the holes."""
    covariances: list[Tensor]
    """For each group, (m, m, rows, K)."""

    def variances(self) -> Tensor:
        """(holes, K)."""
        return torch.cat(
            [self.shifts[:0], *(own.diagonal().permute(2, 0, 1).flatten(0, 1) for own in self.covariances)]
        )

    def add_scatter(self, weights: Tensor, totals: Tensor, sums: Tensor, scatter: Tensor) -> None:
        """Adds the expected sums of 1, d and d d' under `weights` (rows, K), for the deviations d."""
        count, _, width = self.deviations.shape
        weighted = self.deviations * weights.T[..., None]
        totals += weights.sum(0)
        sums += weighted.sum(1)
        scatter.baddbmm_(weighted.mT, self.deviations)
        unknown = scatter.new_zeros(width * width, count)
        for (rows, columns), own in zip(self.block.groups, self.covariances, strict=True):
            places, terms = (columns[:, None] * width + columns).flatten(), (own * weights[rows]).flatten(0, 2)
            # The flat kernel is several times faster for one Gaussian.
            unknown.squeeze(1).index_add_(0, places, terms.squeeze(1))
        scatter += unknown.T.view(count, width, width)


def conditionals(blocks: list[Block], gaussians: Gaussians) -> Iterator[Conditional]:
    means, (count, width) = gaussians.means, gaussians.means.shape
    factors = torch.linalg.cholesky_ex(gaussians.covariances).L
    precisions, log_det = torch.cholesky_inverse(factors), 2 * factors.diagonal(0, 1, 2).log().sum(1)
    by_place = precisions.flatten(1).T.contiguous().squeeze(1)
    for block in blocks:
        cells, deviations = block.cell_rows * width + block.cell_columns, block.values - means[:, None]
        flat = deviations.view(count, -1).index_fill_(1, cells, 0.0)
        gradients = deviations.bmm(precisions)
        energy = torch.einsum("knp,knp->nk", gradients, deviations) + (log_det + width * math.log(2 * math.pi))
        at_holes = gradients.view(count, -1).index_select(1, cells).T.contiguous()
        shifts, covariances, start = torch.empty_like(at_holes), [], 0
        systems = [
            by_place.index_select(0, (columns[:, None] * width + columns).flatten()).view(
                len(columns), len(columns), -1
            )
            for _, columns in block.groups
        ]
        for (rows, columns), (inverse, block_log_det) in zip(block.groups, invert_all_positive(systems), strict=True):
            (size, height), own = columns.shape, slice(start, start + columns.numel())
            gradient = at_holes[own].view(size, -1)
            shift = torch.sum(inverse * gradient, 1, out=shifts[own].view(size, -1)).neg_()
            change = (shift * gradient).sum(0).add_(block_log_det).sub_(size * math.log(2 * math.pi))
            energy[rows] += change.view(height, count)
            covariances.append(inverse.view(size, size, height, count))
            start = own.stop
        flat.index_copy_(1, cells, shifts.T)
        yield Conditional(block, energy.mul_(-0.5), deviations, shifts, covariances)
