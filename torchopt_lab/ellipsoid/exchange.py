"""Exact designs, by Fedorov's exchange from many starts at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.indexing import members, take_rows
from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.precision import TINY
from torchopt_lab.linalg.cholesky import shifted_cholesky

_RIDGE = 1e-7
"""Added to the information, which is the identity at the optimum, so that a singular start can improve."""
_LEAST_GAIN = 1 + 1e-9
"""An exchange must multiply the determinant by more than rounding could, so that none cycles."""
_CANDIDATES = 1024
"""Only so many of the highest variance are offered in one exchange."""
_GROUP_CELLS = 2**22
"""The numbers that the starts of one step hold: 32 MB."""


class Best(NamedTuple):
    starts_done: int
    counts: Tensor
    log_det: Tensor


@dataclass(frozen=True)
class Exchange:
    """`points` (B, n, d) have the identity as their information matrix under the optimal `weights` (B, n)."""

    points: Tensor
    weights: Tensor
    offset: Tensor
    """What turns the log-determinant of the points' information into that of the data's."""
    bound: Tensor
    runs: int
    replicates: bool
    starts: int
    seed: int

    def start(self) -> Best:
        return Best(0, torch.zeros_like(self.weights), torch.full_like(self.offset, -torch.inf))

    def step(self, state: Best, budget: Budget) -> Best:
        """Takes as many starts as fit in memory to their local optima."""
        _, count, size = self.points.shape
        cells = count * size + min(self.runs, count) * min(count, _CANDIDATES)
        numbers = range(state.starts_done, min(state.starts_done + max(_GROUP_CELLS // cells, 1), self.starts))
        counts, log_det = state.counts.clone(), state.log_det.clone()
        for item, (points, weights) in enumerate(zip(self.points, self.weights.cpu().numpy(), strict=True)):
            variance = points.square().mean(1).cpu().numpy()
            trials = torch.from_numpy(
                np.stack([self._first_counts(weights, variance, number) for number in numbers])
            ).to(points)
            self._exchange(points, trials, budget)
            values = torch.linalg.slogdet(_gathered(points, trials)[2] / self.runs).logabsdet + self.offset[item]
            # Rounded, so that equally good designs are told apart by their order and not by noise.
            winner = (values - self.bound[item]).round(decimals=9).argmax()
            if numbers.start == 0 or values[winner] > log_det[item] + 1e-9:
                counts[item], log_det[item] = trials[winner], values[winner]
        return Best(numbers.stop if budget.remaining else numbers.start, counts, log_det)

    def measure(self, state: Best) -> Measure:
        gap = ((self.bound - state.log_det) / self.points.shape[-1]).expm1()
        return Measure(state.log_det, torch.zeros_like(gap) if state.starts_done == self.starts else gap, self.bound)

    def _first_counts(self, weights: np.ndarray, variance: np.ndarray, number: int) -> np.ndarray:
        """The rounded weights first, then draws from them, of which every other one may also leave their support."""
        generator = randomness.stream(self.seed, 2, number)
        if number and number % 2 == 0:
            off_support = min(0.5, self.points.shape[-1] / self.runs)
            weights = (1 - off_support) * weights + off_support / len(weights)
        if self.replicates:
            return generator.multinomial(self.runs, weights / weights.sum()) if number else _rounded(weights, self.runs)
        # Once the support is used up, the rows of most variance come next.
        keys = np.log(weights + 1e-9 * variance**20 + TINY) + (generator.gumbel(size=len(weights)) if number else 0)
        counts = np.zeros(len(weights))
        counts[np.argsort(-keys, kind="stable")[: self.runs]] = 1
        return counts

    def _exchange(self, points: Tensor, counts: Tensor, budget: Budget) -> None:
        """Swaps a run for the candidate that raises the determinant most, in place, until none does."""
        improving = torch.arange(len(counts), device=counts.device)
        while len(improving):
            own = counts[improving]
            used, real, matrix = _gathered(points, own)
            matrix.diagonal(dim1=1, dim2=2).add_(_RIDGE)
            unit = torch.linalg.solve_triangular(shifted_cholesky(matrix), points.mT, upper=False).mT
            variance = unit.square().sum(-1)
            open_variance = variance if self.replicates else variance.masked_fill(own > 0, -1.0)
            offered, candidates = open_variance.topk(min(len(points), _CANDIDATES))
            gain = (take_rows(unit, used) @ take_rows(unit, candidates).mT).square_()
            gain.baddbmm_((1 - variance.gather(1, used)).unsqueeze(2), (1 + offered).unsqueeze(1))
            best, entering = gain.masked_fill_(offered.unsqueeze(1) < 0, 0).max(2)
            best, leaving = best.masked_fill_(~real, 0).max(1, keepdim=True)
            moves = (best > _LEAST_GAIN).to(own.dtype)
            own.scatter_add_(1, used.gather(1, leaving), -moves)
            counts[improving] = own.scatter_add_(1, candidates.gather(1, entering.gather(1, leaving)), moves)
            improving = improving[moves[:, 0] > 0]
            # Out of time, a design is still not left singular.
            if budget.remaining == 0 and not (best > 1e3).any():
                return


def _gathered(points: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows that each design uses, which of them are not padding, and its information matrix."""
    used, real = members(counts > 0)
    chosen = points[used]
    return used, real, chosen.mT @ (chosen * counts.gather(1, used).unsqueeze(-1))


def _rounded(weights: np.ndarray, runs: int) -> np.ndarray:
    """Efficient rounding, after Pukelsheim and Rieder, on at most `runs` of the heaviest rows."""
    support = np.argsort(-weights, kind="stable")[: min(runs, np.count_nonzero(weights > 1e-9))]
    share = weights[support] / weights[support].sum()
    own = np.ceil((runs - len(support) / 2) * share)
    while own.sum() < runs:
        own[np.argmin(own / share)] += 1
    while own.sum() > runs:
        own[np.argmax((own - 1) / share)] -= 1
    counts = np.zeros(len(weights))
    counts[support] = own
    return counts
