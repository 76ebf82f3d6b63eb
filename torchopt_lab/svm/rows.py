"""All access to the data: one process's rows, visited block by block, with every sum passed through `reduce`.

A *point* is a (batch, p + 1) tensor: the weights, and then the intercept of the centred columns. Centring changes
neither the problem nor its solution, and keeps a column with a large mean from hiding the intercept. Row i acts on
a point as z_i = y_i (x_i - center, 1), and its *slack* is 1 - z_i . point.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.core.autograd import worth_halving
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.reduce import Reduce, one_process
from torchopt_lab.svm.blocks import MAX_DENSE_WIDTH, Block, DenseBlock, halves

_HELD_CELLS, _HELD_FROM_DISK = 2**25, 2**21


@dataclass(frozen=True)
class Rows:
    """Build it with `Rows.of`. Only `blocks` holds features; a few numbers per row stay in memory."""

    blocks: Iterable[Block]
    """Iterated once per pass, so it may read from disk. A process without rows has one empty block."""
    signs: Tensor
    """(batch, n) labels, -1 or +1."""
    costs: Tensor
    """(batch, n): C times each row's weight."""
    center: Tensor
    fit_intercept: bool
    count: int
    """Of all processes' rows."""
    stored: int
    """How many numbers this process's blocks hold."""
    direct: bool
    """Whether Gram matrices are cheap enough to form."""
    reduce: Reduce
    first_row: int
    """How many rows earlier processes hold, so that samples do not depend on the sharding."""
    total_cost: Tensor
    variances: Tensor
    """Of each coordinate of z_i, about zero and weighted by cost."""
    penalised: Tensor
    """1 for each weight of a point and 0 for its intercept."""
    offset: Tensor | None = None
    """A row that was subtracted from all before the blocks were made."""
    basis: Tensor | None = None
    """Orthonormal columns, if the blocks hold coordinates in them and not the features themselves."""

    @classmethod
    def of(
        cls,
        blocks: Iterable[Block],
        signs: Tensor,
        costs: Tensor,
        fit_intercept: bool,
        reduce: Reduce = one_process,
        first_row: int = 0,
    ) -> "Rows":
        stored = width = 0
        for block in blocks:
            stored, width = stored + block.stored, block.shape[1]
        count, all_stored = map(int, reduce(costs.new_tensor([costs.shape[1], stored])).tolist())
        # A Gram matrix costs the same however sparse the rows are.
        cheap = width <= 256 or 4 * all_stored >= count * width or count * width**2 <= 2e10
        direct = cheap and width <= MAX_DENSE_WIDTH
        origin, total = costs.new_zeros(len(costs), width), reduce(costs.sum(1))
        penalised = torch.cat([costs.new_ones(width), costs.new_zeros(1)])
        sizes = count, stored, direct
        rows = cls(blocks, signs, costs, origin, fit_intercept, *sizes, reduce, first_row, total, total, penalised)
        # The centre and the variances are found with the rows themselves.
        if fit_intercept:
            rows = replace(rows, center=rows._sums(costs[:, None])[:, 0, :-1] / total[:, None])
        return replace(rows, variances=rows.squares(costs) / total[:, None])

    def origin(self) -> Tensor:
        return self.center.new_zeros(len(self.center), self.center.shape[1] + 1)

    @property
    def spread(self) -> Tensor:
        """The mean squared length of the centred rows."""
        return self.variances[:, :-1].sum(1)

    @property
    def mean_cost(self) -> Tensor:
        return self.total_cost / self.count

    def total(self, values: Tensor) -> Tensor:
        return self.reduce(values.sum(-1))

    def times(self, point: Tensor) -> Tensor:
        """z_i . point, as (batch, n)."""
        weight = point[:, :-1].contiguous()
        parts = [block.times(weight) for block in self.blocks]
        scores = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        if self.fit_intercept:
            scores += point[:, -1:] - (weight * self.center).sum(1, keepdim=True)
        return scores.mul_(self.signs)

    def slacks(self, point: Tensor) -> Tensor:
        return self.times(point).neg_().add_(1)

    def pull(self, duals: Tensor) -> Tensor:
        """The sum of duals_i z_i, in the shape of a point."""
        return self.merged(self._sums((duals * self.signs)[:, None]))

    def class_pulls(self, duals: Tensor) -> Tensor:
        """That sum over each class, as (batch, 2, p + 1). The last column is the sum of duals_i y_i in any case."""
        signed = duals * self.signs
        return self._sums(torch.stack([signed.clamp(min=0), signed.clamp(max=0)], 1))

    def merged(self, class_pulls: Tensor) -> Tensor:
        """From `class_pulls` to `pull`."""
        pull = class_pulls.sum(-2)
        return pull if self.fit_intercept else pull * self.penalised

    def gram(self, factors: Tensor) -> Tensor:
        """The sum of factors_i z_i z_i'."""
        size = self.center.shape[1] + 1
        total = factors.new_zeros(len(factors), size, size)
        for block, roots in self._visit(factors.sqrt()):
            scaled = roots.new_empty(len(roots), size, roots.shape[1])
            torch.sub(block.columns, self.center[..., None], out=scaled[:, :-1])
            scaled[:, -1].fill_(self.fit_intercept)
            scaled.mul_(roots[:, None])
            if len(scaled) == 1 and worth_halving(scaled[0], 1):
                total += halves(scaled[0]).bmm(halves(scaled[0]).mT).sum(0)
            else:
                total.baddbmm_(scaled, scaled.mT)
        return self.reduce(total)

    def squares(self, factors: Tensor) -> Tensor:
        """The diagonal of `gram`."""
        raw = torch.zeros_like(self.center)
        for block, own in self._visit(factors):
            raw += block.squared().combine(own[:, None])[:, 0]
        sums = self._sums(factors[:, None])[:, 0]
        centred = self.reduce(raw) - self.center * (2 * sums[:, :-1] + self.center * sums[:, -1:])
        return torch.cat([centred.clamp(min=0), sums[:, -1:] * self.fit_intercept], 1)

    def take(self, index: Tensor) -> "Rows":
        """These of the process's rows, given in increasing order, in memory."""
        blocks, start = [], 0
        for block in self.blocks:
            stop = start + block.shape[0]
            low, high = torch.searchsorted(index, index.new_tensor([start, stop])).tolist()
            blocks.append(block.take(index[low:high] - start))
            start = stop
        stored = sum(block.stored for block in blocks)
        if len(blocks) > 1 and stored < 2**18 and all(isinstance(block, DenseBlock) for block in blocks):
            blocks = [DenseBlock(torch.cat([block.columns for block in blocks], -1))]
        signs, costs = (values.gather(1, index.expand(len(values), -1)) for values in (self.signs, self.costs))
        return replace(self, blocks=blocks, signs=signs, costs=costs, stored=stored)

    def of_items(self, index: Tensor) -> "Rows":
        """Some of the batch items, for stepping. Blocks that are read from disk must be shared by all."""
        blocks = [block.of_items(index) for block in self.blocks] if isinstance(self.blocks, list) else self.blocks
        own = {name: getattr(self, name)[index] for name in ("signs", "costs", "center", "total_cost", "variances")}
        return replace(self, blocks=blocks, **own)

    def worth_taking(self, count: int) -> bool:
        """Whether a copy of so many rows saves time and fits in memory."""
        share = count / max(self.costs.shape[1], 1)
        return share < 0.6 and share * self.stored <= (
            _HELD_CELLS if isinstance(self.blocks, list) else _HELD_FROM_DISK
        )

    def model(self, point: Tensor, dtype: torch.dtype) -> LinearModel:
        """The point in the user's variables. The intercept makes up for the rounding of the weights."""
        weight = self.in_features(point[:, :-1]).to(dtype).contiguous()
        return LinearModel(weight, (point[:, -1] - (weight * self.mean_row).sum(1)).to(dtype))

    def point(self, model: LinearModel) -> Tensor:
        intercept = (model.bias + (model.weight * self.mean_row).sum(1)) * self.fit_intercept
        return torch.cat([self.in_basis(model.weight.double()), intercept[:, None]], 1)

    @property
    def mean_row(self) -> Tensor:
        """The centre in the user's variables."""
        center = self.in_features(self.center)
        return center if self.offset is None else center + self.offset

    def in_basis(self, weight: Tensor) -> Tensor:
        return weight if self.basis is None else (weight[:, None] @ self.basis)[:, 0]

    def in_features(self, weight: Tensor) -> Tensor:
        return weight if self.basis is None else (weight[:, None] @ self.basis.mT)[:, 0]

    def _visit(self, values: Tensor) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its part of the per-row `values`."""
        start = 0
        for block in self.blocks:
            yield block, values[..., start : start + block.shape[0]]
            start += block.shape[0]

    def _sums(self, factors: Tensor) -> Tensor:
        """The sums of factors_i (x_i - center, 1): (batch, k, n) to (batch, k, p + 1)."""
        total = factors.new_zeros(*factors.shape[:2], self.center.shape[1] + 1)
        features, mass = total[..., :-1], total[..., -1:]
        for block, own in self._visit(factors):
            features += block.combine(own)
        mass += factors.sum(-1, keepdim=True)
        features.addcmul_(mass, self.center[:, None], value=-1)
        return self.reduce(total)
