"""Subset selection through the cutting-plane engine, with the cuts of Bertsimas and Li or the strong ones.

Outer approximation alternates between a cut at the current support z_t, and the integer program

    z_{t+1} = argmin_z max_{s <= t} f(z_s) + g_s'(z - z_s),

where -g_s holds the slopes that `perspective.py` derives.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt_lab.core.rows import Sample
from torchopt_lab.subset.groups import Groups
from torchopt_lab.subset.perspective import Relaxation
from torchopt_lab.subset.problem import Problem


class SubsetOracle:
    """`estimate` gives the problem on a sample of `n_rows` rows, scaled so that it estimates the same objective."""

    fractional = False

    def __init__(
        self,
        problem: Problem,
        *,
        strong: bool,
        n_rows: int | None,
        estimate: Callable[[Sample], Problem],
        groups: Groups,
    ) -> None:
        self.device, self.n_rows, self.estimate = problem.device, n_rows, estimate
        self.columns = torch.arange(groups.count, device=self.device)
        self.exact = Relaxation(problem, self.columns[:0], self.columns, groups, strong=strong)

    def __call__(self, points: Tensor, sample: Sample | None) -> tuple[Tensor, Tensor]:
        relaxation = self.exact
        if sample is not None:
            relaxation = Relaxation(
                self.estimate(sample), self.columns[:0], self.columns, self.exact.groups, strong=False
            )
        cuts = [relaxation.cut(point.nonzero()[:, 0], point[point != 0]) for point in points]
        return torch.stack([cut.value for cut in cuts]).clamp(min=0), -torch.stack([cut.slopes for cut in cuts])


class LinearOracle:
    """A linear objective, with which the engine finds one support that meets the constraints."""

    fractional = False
    n_rows: int | None = None

    def __init__(self, costs: Tensor) -> None:
        self.costs, self.device = costs, costs.device

    def __call__(self, points: Tensor, sample: Sample | None) -> tuple[Tensor, Tensor]:
        return points @ self.costs, self.costs.repeat(len(points), 1)
