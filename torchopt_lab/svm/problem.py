"""The SVM's data and objective. One process's rows are visited block by block, and every sum passes through `reduce`.

    minimise  x'R x / 2 + sum_i c_i max(0, m_i),    m_i = 1 - z_i . x,    z_i = y_i (row_i - center, 1).

A *point* x is a (batch, p + 1) tensor: the weights, and then the intercept of the centred columns. R is the identity
with a zero for the intercept, c_i is the row's *cost*, m_i its *slack*, and Z the matrix of the z_i. Centring changes
neither the problem nor its solution, and keeps a column with a large mean from hiding the intercept.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.autograd import worth_halving
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.nested import Nested, put_items, take_items
from torchopt_lab.core.reduce import Reduce, one_process, together
from torchopt_lab.svm.blocks import MAX_DENSE_WIDTH, Block, DenseBlock, halves

COPIED_CELLS = 2**25
"""The most numbers in a second copy of some rows: 256 MB."""
_COPIED_FROM_DISK = 2**21
"""The same for streamed rows, whose memory should stay near that of a chunk: 16 MB."""
_COPIED_FRACTION = 0.6
"""Passes over a larger part of the rows would save too little to pay for copying them."""
_JOINED_CELLS = 2**18
"""Copied blocks with fewer numbers than this become one, so that each product is one call."""
_CHEAP_GRAM_WIDTH, _CHEAP_GRAM_DENSITY, _CHEAP_GRAM_WORK = 256, 0.25, 2e10
"""A Gram matrix costs n p^2 however sparse the rows are, so it needs few columns, dense rows or little work in all."""
_PER_ITEM = ("signs", "costs", "center", "total_cost", "total_variance")


@dataclass(frozen=True)
class Problem:
    """Build it with `Problem.of` and `centred`. Only `blocks` holds features; a few numbers per row stay in memory."""

    blocks: Iterable[Block]
    """Iterated once per pass, so it may read from disk. A process without rows has one empty block."""
    heights: list[int]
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
    """Whether Gram matrices are cheap enough to form and factor."""
    reduce: Reduce
    first_row: int
    """How many rows earlier processes hold, so that samples do not depend on the sharding."""
    total_cost: Tensor
    total_variance: Tensor
    """The mean squared length of the centred rows, weighted by cost."""
    penalised: Tensor
    """The diagonal of R: 1 for each weight of a point and 0 for its intercept."""
    offset: Tensor | None = None
    """A row that was subtracted from all before the blocks were made."""
    basis: Tensor | None = None
    """Orthonormal columns for each matrix, if the blocks hold coordinates in them and not the features themselves."""

    @classmethod
    def of(
        cls,
        blocks: Iterable[Block],
        signs: Tensor,
        costs: Tensor,
        fit_intercept: bool,
        reduce: Reduce = one_process,
        first_row: int = 0,
    ) -> "Problem":
        stored, width, heights = 0, 0, []
        for block in blocks:
            stored, width = stored + block.stored, block.shape[1]
            heights.append(block.shape[0])
        count, all_stored = map(int, reduce(costs.new_tensor([costs.shape[1], stored])).tolist())
        dense = all_stored >= _CHEAP_GRAM_DENSITY * count * width
        cheap = width <= _CHEAP_GRAM_WIDTH or dense or count * width**2 <= _CHEAP_GRAM_WORK
        total_cost = reduce(costs.sum(1))
        return cls(
            blocks=blocks,
            heights=heights,
            signs=signs,
            costs=costs,
            center=costs.new_zeros(()).expand(len(costs), width),
            fit_intercept=fit_intercept,
            count=count,
            stored=stored,
            direct=cheap and width <= MAX_DENSE_WIDTH,
            reduce=reduce,
            first_row=first_row,
            total_cost=total_cost,
            total_variance=torch.zeros_like(total_cost),
            penalised=torch.cat([costs.new_ones(width), costs.new_zeros(1)]),
        )

    def centred(self) -> "Problem":
        """With its centre and its variance, which take a pass over the rows."""
        sums, squares = torch.zeros_like(self.center), torch.zeros_like(self.center)
        for block, own in self._visit(self.costs[:, None]):
            sums += block.combine(own)[:, 0]
            squares += block.squared().combine(own)[:, 0]
        mean, mean_square = (total / self.total_cost[:, None] for total in together(self.reduce, sums, squares))
        center = mean * self.fit_intercept
        return replace(self, center=center, total_variance=(mean_square - center.square()).clamp(min=0).sum(1))

    def origin(self) -> Tensor:
        return self.center.new_zeros(len(self.center), self.center.shape[1] + 1)

    @property
    def width(self) -> int:
        return self.center.shape[1]

    @property
    def mean_cost(self) -> Tensor:
        return self.total_cost / self.count

    @cached_property
    def intercept_cost(self) -> Tensor:
        """A point with the mean cost for its intercept, and zero weights."""
        return self.mean_cost[:, None] * (1 - self.penalised)

    def total(self, values: Tensor) -> Tensor:
        """The sum over all processes' rows."""
        return self.reduce(values.sum(-1))

    def objective(self, weight: Tensor, slacks: Tensor) -> Tensor:
        return weight.square().sum(1) / 2 + self.total(slacks.clamp(min=0).mul_(self.costs))

    def times(self, point: Tensor) -> Tensor:
        """Z point, as (batch, n)."""
        weight = point[:, :-1].contiguous()
        by_block = [block.times(weight) for block in self.blocks]
        scores = by_block[0] if len(by_block) == 1 else torch.cat(by_block, 1)
        if self.fit_intercept:
            scores += point[:, -1:] - (weight * self.center).sum(1, keepdim=True)
        return scores.mul_(self.signs)

    def slacks(self, point: Tensor) -> Tensor:
        return self.times(point).neg_().add_(1)

    def transposed_times(self, duals: Tensor) -> Tensor:
        """Z' duals, in the shape of a point."""
        return self.over_classes(self._sums((duals * self.signs)[:, None]))

    def class_sums(self, duals: Tensor) -> Tensor:
        """Z' duals within each class, as (batch, 2, p + 1). The last column is the sum of duals_i y_i in any case."""
        signed = duals * self.signs
        return self._sums(torch.stack([signed.clamp(min=0), signed.clamp(max=0)], 1))

    def in_one_pass(self, duals: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """`class_sums(duals)` and `transposed_times(others)`."""
        factors = duals.new_empty(len(duals), 3, duals.shape[1])
        signed = torch.mul(duals, self.signs, out=factors[:, 1])
        torch.clamp(signed, min=0, out=factors[:, 0])
        signed.clamp_(max=0)
        torch.mul(others, self.signs, out=factors[:, 2])
        sums = self._sums(factors)
        return sums[:, :2], self.over_classes(sums[:, 2:])

    def over_classes(self, class_sums: Tensor) -> Tensor:
        """From `class_sums` to `transposed_times`."""
        total = class_sums.sum(-2)
        return total if self.fit_intercept else total * self.penalised

    def gram(self, factors: Tensor) -> Tensor:
        """Z' diag(factors) Z."""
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

    def gram_diagonal(self, factors: Tensor) -> Tensor:
        uncentred = torch.zeros_like(self.center)
        for block, own in self._visit(factors):
            uncentred += block.squared().combine(own[:, None])[:, 0]
        sums = self._sums(factors[:, None])[:, 0]
        centred = self.reduce(uncentred) - self.center * (2 * sums[:, :-1] + self.center * sums[:, -1:])
        return torch.cat([centred.clamp(min=0), sums[:, -1:] * self.fit_intercept], 1)

    def take(self, index: Tensor) -> "Problem":
        """These of the process's rows, given in increasing order, in memory."""
        starts = [0, *accumulate(self.heights)]
        cuts = torch.searchsorted(index, index.new_tensor(starts[1:-1])).tolist() if len(starts) > 2 else []
        parts = zip(self.blocks, index.tensor_split(cuts), starts, strict=False)
        blocks = [block.take(own - start) for block, own, start in parts]
        stored = sum(block.stored for block in blocks)
        if len(blocks) > 1 and stored < _JOINED_CELLS and all(isinstance(block, DenseBlock) for block in blocks):
            blocks = [DenseBlock(torch.cat([block.columns for block in blocks], -1))]
        signs, costs = (values.gather(1, index.expand(len(values), -1)) for values in (self.signs, self.costs))
        heights = [block.shape[0] for block in blocks]
        return replace(self, blocks=blocks, heights=heights, signs=signs, costs=costs, stored=stored)

    def sample(self, size: int, generator: np.random.Generator) -> "Problem":
        """So many of all processes' rows, with costs scaled to stand for all."""
        own = range(self.first_row, self.first_row + self.costs.shape[1])
        taken = self.take(randomness.own_subset(generator, self.count, size, own, self.costs.device))
        return replace(taken, costs=taken.costs * (self.count / size))

    @property
    def picks_rows(self) -> bool:
        """Whether it can pay to look for the rows that a product needs."""
        return True

    def worth_taking(self, count: int) -> bool:
        """Whether a copy of so many rows saves time and fits in memory."""
        fraction = count / max(self.costs.shape[1], 1)
        most_cells = COPIED_CELLS if isinstance(self.blocks, list) else _COPIED_FROM_DISK
        return fraction < _COPIED_FRACTION and fraction * self.stored <= most_cells

    def step_items(self, step: Callable[["Problem", Nested], Nested], state: Nested, chosen: Tensor) -> Nested:
        """`step` on the `chosen` batch items alone, which also keeps each answer independent of the others."""
        items, batch = chosen.nonzero()[:, 0], len(chosen)
        if len(items) == batch:
            return step(self, state)
        if not len(items):
            return state
        # Blocks that are read from disk are shared by all items.
        blocks = [block.of_items(items) for block in self.blocks] if isinstance(self.blocks, list) else self.blocks
        own = {name: getattr(self, name)[items] for name in _PER_ITEM}
        stepped = step(replace(self, blocks=blocks, **own), take_items(state, items, batch))
        return put_items(state, items, batch, stepped)

    def model(self, point: Tensor, dtype: torch.dtype) -> LinearModel:
        """The point in the user's variables. The intercept makes up for the rounding of the weights."""
        weight = self.in_features(point[:, :-1]).to(dtype).contiguous()
        return LinearModel(weight, (point[:, -1] - (weight * self.mean_row).sum(1)).to(dtype))

    def point(self, model: LinearModel) -> Tensor:
        intercept = (model.bias + (model.weight * self.mean_row).sum(1)) * self.fit_intercept
        return torch.cat([self.in_basis(model.weight.double()), intercept[:, None]], 1)

    @cached_property
    def mean_row(self) -> Tensor:
        """The centre in the user's variables."""
        center = self.in_features(self.center)
        return center if self.offset is None else center + self.offset

    def in_basis(self, weight: Tensor) -> Tensor:
        return weight if self.basis is None else _mapped(weight, self.basis)

    def in_features(self, weight: Tensor) -> Tensor:
        return weight if self.basis is None else _mapped(weight, self.basis.mT)

    def _visit(self, values: Tensor) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its part of the per-row `values`."""
        start = 0
        for block in self.blocks:
            yield block, values[..., start : start + block.shape[0]]
            start += block.shape[0]

    def _sums(self, factors: Tensor) -> Tensor:
        """The sums of factors_i (row_i - center, 1): (batch, k, n) to (batch, k, p + 1)."""
        total = factors.new_zeros(*factors.shape[:2], self.center.shape[1] + 1)
        of_features, of_ones = total[..., :-1], total[..., -1:]
        for block, own in self._visit(factors):
            of_features += block.combine(own)
        of_ones += factors.sum(-1, keepdim=True)
        of_features.addcmul_(of_ones, self.center[:, None], value=-1)
        return self.reduce(total)


def _mapped(weight: Tensor, matrices: Tensor) -> Tensor:
    """Equally many consecutive batch items share each matrix."""
    return (weight.unflatten(0, (matrices.shape[:-2].numel(), -1)) @ matrices).flatten(0, 1)


def dots(left: Tensor, right: Tensor) -> Tensor:
    """Of matching rows, without an array of their products."""
    return torch.dot(left[0], right[0])[None] if len(left) == 1 else torch.linalg.vecdot(left, right)


def all_rows(own: Tensor, dim: int, first_row: int, count: int, reduce: Reduce) -> Tensor:
    """Every process's rows along `dim`, in order. Each fills its own stretch of zeros, so the sum holds them all."""
    if reduce is one_process:
        return own
    shape = list(own.shape)
    shape[dim] = count
    whole = own.new_zeros(shape)
    whole.narrow(dim, first_row, own.shape[dim]).copy_(own)
    return reduce(whole)
