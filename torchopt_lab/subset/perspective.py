"""Cuts on the 0/1 support vector z, and the perspective relaxation that finds the best of them.

For a diagonal D > 0 that leaves Q - D positive semidefinite, any w, and r = c - (Q - D) w,

    f(z) >= y'y - w'(Q - D) w - sum_j z_j r_j^2 / d_j.

The published cut has d = ridge; the strong cut adds the most that the columns' least eigenvalue allows. The w that
solves (Q - D + D/z) w = c makes the cut touch the relaxation at z, whole or fractional.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.subset.factor import coefficients
from torchopt_lab.subset.groups import Groups
from torchopt_lab.subset.problem import GramBatch, Problem

LEAST_WEIGHT = 1e-9
"""A floor for z, by which the relaxation divides."""
_DROPPED_WEIGHT = 1e-5
"""A column whose z is below this may leave the working set."""
_ENTERING_WEIGHT = 0.02
"""An entering column starts at this fraction of an even z, which disturbs the current point little."""
_EXTRA_ENTERING = 8
"""This many columns may always enter, besides those in proportion to k and to the working set."""
_INNER_STEPS = 12
"""Alternations between two cuts. They touch only the working set, whereas a cut touches every column."""
_STRONG_WORK = 3e10
"""The most operations, counted as G m^3, spent on the strong cut's eigenvalues."""
_KEPT_NUMBERS = 2 * 10**7
"""The most matrix entries held at once: 160 MB."""
_EIGENVALUE_FRACTION = 0.999
"""D takes this much of the least eigenvalue, so that Q - D stays positive definite."""
_EIGENVALUE_ERROR = 1e-12
"""For each column, what is taken off that eigenvalue to cover its rounding."""


class Cut(NamedTuple):
    """f >= `intercept` less the `slopes` of the free groups that are taken. At its own point it is `value`."""

    value: Tensor
    intercept: Tensor
    slopes: Tensor

    def minimum(self, k_left: int) -> Tensor:
        """The cut's least value over the supports with `k_left` more columns."""
        return (self.intercept - self.slopes.topk(k_left).values.sum()).nan_to_num(-torch.inf)


class Relaxation:
    """The relaxation in which the groups `chosen` are taken and `free` may be."""

    def __init__(
        self, problem: Problem, chosen: Tensor, free: Tensor, groups: Groups | None = None, *, strong: bool = True
    ) -> None:
        self.groups = groups = groups or Groups.of(None, problem.width, problem.device)
        self.problem, self.free = problem, free
        self.chosen, self.free_columns = groups.columns(chosen), groups.columns(free)
        size = len(self.chosen) + len(self.free_columns)
        affordable = problem.n_regressions * size**3 <= _STRONG_WORK and (
            problem.n_regressions == 1 or problem.n_regressions * size**2 <= _KEPT_NUMBERS
        )
        self.diagonal = None
        if strong and affordable and len(free) and size <= problem.rank:
            self.diagonal = torch.cat([self._strong_diagonal(grams) for grams in problem.batches(size**2)])

    def strength(self) -> float:
        """The share of the free columns' squared lengths that D holds, in the first regression."""
        grams, diagonal = next(self._batches(self.problem.width))
        lengths = grams.diagonal()[0, :-2] + self.problem.ridge
        return (diagonal[0] / lengths)[self.free_columns].median().item()

    def cut(self, working: Tensor, z: Tensor) -> Cut:
        """The cut at the point that is `z` on the groups `working` and zero on the other free ones."""
        problem, depth, columns = self.problem, len(self.chosen), self.groups.columns(working)
        index, totals, shares = problem.with_target(self.chosen, columns), [], self.groups.spread(z, working)
        for grams, diagonal in self._batches(len(index) ** 2 + problem.width):
            matrices, d = problem.system(grams, index[None]), diagonal[:, columns]
            shift = torch.nn.functional.pad(d * (1 / shares - 1), (depth, 0))
            weights = coefficients(matrices, shift[None])[0]
            value = (matrices[0, :, -1, -1] - (matrices[0, :, -1, :-1] * weights).sum(1)).sum()
            overlap = grams.overlaps(index[:-1], weights).square_()
            slopes = overlap.sum(0) / problem.ridge if self.diagonal is None else (overlap / diagonal).sum(0)
            slopes[columns] = (d * (weights[:, depth:] / shares).square()).sum(0)
            totals.append(torch.cat([slopes, value[None]]))
        total = problem.reduce(torch.stack(totals).sum(0))
        slopes = self.groups.totals(
            torch.zeros_like(problem.ridge).index_copy_(0, self.free_columns, total[self.free_columns])
        )
        return Cut(total[-1], total[-1] + slopes[working] @ z, slopes)

    def descend(self, working: Tensor, z: Tensor, k_left: int, out_of_time: Callable[[], bool]) -> Tensor:
        """Alternates between w and z on the working set; each step lowers the relaxation's value."""
        problem, columns = self.problem, self.groups.columns(working)
        numbers = (len(self.chosen) + len(columns) + 1) ** 2

        def systems() -> Iterator[tuple[Tensor, Tensor]]:
            for grams, diagonal in self._batches(numbers):
                yield problem.schur_complement(grams, self.chosen[None], columns[None]), diagonal[None, :, columns]

        kept = list(systems()) if problem.n_regressions * numbers <= _KEPT_NUMBERS else None
        for _ in range(_INNER_STEPS):
            if kept is None and out_of_time():
                break
            excess = self.groups.spread(1 / z - 1, working)
            squares = [(d * coefficients(matrices, d * excess).square()).sum(1) for matrices, d in kept or systems()]
            total = problem.reduce(sum(squares[1:], squares[0]))
            z = _best_z(self.groups.totals(total[0], working).sqrt(), k_left)
        return z

    def refresh(self, cut: Cut, working: Tensor, z: Tensor, k_left: int) -> tuple[Tensor, Tensor]:
        """Drops the columns that are near zero from the working set, and lets in the steepest of the others."""
        point = torch.zeros_like(cut.slopes).index_copy_(0, working, z)
        # The slopes at fractional z all equal the multiplier of sum z = k_left, once z is optimal.
        multiplier = (cut.slopes[working] * z * (1 - z)).sum() / (z * (1 - z)).sum().clamp(min=LEAST_WEIGHT)
        point[(point < _DROPPED_WEIGHT) & (cut.slopes < multiplier)] = 0
        count = min(k_left + _EXTRA_ENTERING + len(working) // 4, len(self.free))
        entering = (cut.slopes * (point < _DROPPED_WEIGHT)).topk(count)
        point[entering.indices[entering.values > multiplier]] = _ENTERING_WEIGHT * k_left / max(len(working), k_left)
        working = point.nonzero()[:, 0]
        return working, point[working]

    def _batches(self, numbers: int) -> Iterator[tuple[GramBatch, Tensor]]:
        """Each batch with its (G, p) rows of D."""
        first = 0
        for grams in self.problem.batches(numbers):
            last = first + grams.n_regressions
            yield (
                grams,
                self.problem.ridge.expand(grams.n_regressions, -1)
                if self.diagonal is None
                else self.diagonal[first:last],
            )
            first = last

    def _strong_diagonal(self, grams: GramBatch) -> Tensor:
        problem, free = self.problem, self.free_columns
        gram = problem.schur_complement(grams, self.chosen[None], free[None])[0, :, :-1, :-1]
        lengths = torch.maximum(gram.diagonal(0, 1, 2), problem.ridge[free])
        scaled = gram * lengths.rsqrt()[:, None] * lengths.rsqrt()[:, :, None]
        without_ridge = 1 - problem.ridge[free] / lengths
        # A column of zeros has no slope whatever its d, and must not hold down the others'.
        scaled.diagonal(0, 1, 2).copy_(torch.where(gram.diagonal(0, 1, 2) == problem.ridge[free], 1.0, without_ridge))
        least = torch.linalg.eigvalsh(scaled.nan_to_num(0.0, 0.0, 0.0))[:, :1]
        gain = (_EIGENVALUE_FRACTION * least - _EIGENVALUE_ERROR * len(free)).clamp(min=0) * lengths
        return problem.ridge.repeat(len(gram), 1).index_add_(1, free, gain)


def _best_z(sizes: Tensor, k_left: int) -> Tensor:
    """The z in (0, 1] with sum `k_left` that minimises the sum of sizes^2 / z: min(sizes / level, 1)."""
    if len(sizes) <= k_left:
        return torch.ones_like(sizes)
    tails = sizes.sort().values.cumsum(0)[-k_left:]
    level = (tails / torch.arange(1, k_left + 1, device=sizes.device)).min()
    return (sizes / level).nan_to_num(0.0).clamp(LEAST_WEIGHT, 1.0)
