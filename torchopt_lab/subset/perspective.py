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
from torchopt_lab.subset.problem import Part, Problem

LEAST_WEIGHT = 1e-9
_STRONG_WORK = 3e10
_KEPT_NUMBERS = 2 * 10**7
_INNER_STEPS = 12
_DROPPED_WEIGHT = 1e-5


class Cut(NamedTuple):
    """f >= `top` less the `slopes` (p,) of the free columns that are taken. It equals `value` at its own point."""

    value: Tensor
    top: Tensor
    slopes: Tensor

    def least(self, room: int) -> Tensor:
        return (self.top - self.slopes.topk(room).values.sum()).nan_to_num(-torch.inf)


class Relaxation:
    """The relaxation in which `chosen` are taken and `free` may be."""

    def __init__(self, problem: Problem, chosen: Tensor, free: Tensor, *, strong: bool = True) -> None:
        self.problem, self.chosen, self.free = problem, chosen, free
        size = len(chosen) + len(free)
        affordable = problem.groups * size**3 <= _STRONG_WORK and (
            problem.groups == 1 or problem.groups * size**2 <= _KEPT_NUMBERS
        )
        self.diagonal = None
        if strong and affordable and len(free) and size <= problem.rank:
            self.diagonal = torch.cat([self._strong_diagonal(part) for part in problem.parts(size**2)])

    def cut(self, working: Tensor, z: Tensor) -> Cut:
        """The cut at the point that is `z` on the columns `working` and zero on the other free ones."""
        problem, depth = self.problem, len(self.chosen)
        index, totals = problem.with_target(self.chosen, working), []
        for part, diagonal in self._parts(len(index) ** 2 + problem.width):
            matrices, own = problem.system(part, index[None]), diagonal[:, working]
            weights = coefficients(matrices, torch.nn.functional.pad(own * (1 / z - 1), (depth, 0))[None])[0]
            value = (matrices[0, :, -1, -1] - (matrices[0, :, -1, :-1] * weights).sum(1)).sum()
            overlap = part.overlaps(index[:-1], weights).square_()
            slopes = overlap.sum(0) / problem.ridge if self.diagonal is None else (overlap / diagonal).sum(0)
            slopes[working] = (own * (weights[:, depth:] / z).square()).sum(0)
            totals.append(torch.cat([slopes, value[None]]))
        total = problem.reduce(torch.stack(totals).sum(0))
        slopes = torch.zeros_like(problem.ridge).index_copy_(0, self.free, total[self.free])
        return Cut(total[-1], total[-1] + slopes[working] @ z, slopes)

    def descend(self, working: Tensor, z: Tensor, room: int, late: Callable[[], bool]) -> Tensor:
        """Alternates between w and z on the working set; each step lowers the relaxation's value."""
        problem, numbers = self.problem, (len(self.chosen) + len(working) + 1) ** 2

        def systems() -> Iterator[tuple[Tensor, Tensor]]:
            for part, diagonal in self._parts(numbers):
                yield problem.given(part, self.chosen[None], working[None]), diagonal[None, :, working]

        kept = list(systems()) if problem.groups * numbers <= _KEPT_NUMBERS else None
        for _ in range(_INNER_STEPS):
            if kept is None and late():
                break
            energies = [
                (own * coefficients(matrices, own * (1 / z - 1)).square()).sum(1) for matrices, own in kept or systems()
            ]
            z = _spread(problem.reduce(sum(energies[1:], energies[0]))[0].sqrt(), room)
        return z

    def refresh(self, cut: Cut, working: Tensor, z: Tensor, room: int) -> tuple[Tensor, Tensor]:
        """Drops the columns that have faded from the working set, and lets in the steepest of the others."""
        point = torch.zeros_like(cut.slopes).index_copy_(0, working, z)
        price = (cut.slopes[working] * z * (1 - z)).sum() / (z * (1 - z)).sum().clamp(min=LEAST_WEIGHT)
        point[(point < _DROPPED_WEIGHT) & (cut.slopes < price)] = 0
        entering = (cut.slopes * (point < _DROPPED_WEIGHT)).topk(min(room + 8 + len(working) // 4, len(self.free)))
        point[entering.indices[entering.values > price]] = 0.02 * room / max(len(working), room)
        working = point.nonzero()[:, 0]
        return working, point[working]

    def _parts(self, numbers: int) -> Iterator[tuple[Part, Tensor]]:
        """Each part with its (G, p) share of D."""
        first = 0
        for part in self.problem.parts(numbers):
            last = first + part.groups
            yield (
                part,
                self.problem.ridge.expand(part.groups, -1) if self.diagonal is None else self.diagonal[first:last],
            )
            first = last

    def _strong_diagonal(self, part: Part) -> Tensor:
        problem, free = self.problem, self.free
        gram = problem.given(part, self.chosen[None], free[None])[0, :, :-1, :-1]
        lengths = torch.maximum(gram.diagonal(0, 1, 2), problem.ridge[free])
        scaled = gram * lengths.rsqrt()[:, None] * lengths.rsqrt()[:, :, None]
        own = 1 - problem.ridge[free] / lengths
        # A column of zeros has no slope whatever its d, and must not hold down the others'.
        scaled.diagonal(0, 1, 2).copy_(torch.where(gram.diagonal(0, 1, 2) == problem.ridge[free], 1.0, own))
        least = torch.linalg.eigvalsh(scaled.nan_to_num(0.0, 0.0, 0.0))[:, :1]
        gain = (0.999 * least - 1e-12 * len(free)).clamp(min=0) * lengths
        return problem.ridge.repeat(len(gram), 1).index_add_(1, free, gain)


def _spread(sizes: Tensor, room: int) -> Tensor:
    """The z in (0, 1] with sum `room` that minimises the sum of sizes^2 / z."""
    if len(sizes) <= room:
        return torch.ones_like(sizes)
    tails = sizes.sort().values.cumsum(0)[-room:]
    level = (tails / torch.arange(1, room + 1, device=sizes.device)).min()
    return (sizes / level).nan_to_num(0.0).clamp(LEAST_WEIGHT, 1.0)
