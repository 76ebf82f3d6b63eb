"""The problem with Z written out, for a device on which a launch costs more than a pass over the rows.

Each product is then one call, and no row is ever picked out, which would make the host wait for their number.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchopt_lab.svm.line_search import GRID_POINTS
from torchopt_lab.svm.problem import COPIED_CELLS, Problem


@dataclass(frozen=True, kw_only=True)
class SignedProblem(Problem):
    """Only for a batch of one."""

    rows: Tensor
    """Z, as (n, p + 1)."""
    classes: Tensor
    """(2, n): ones for the positive rows, and for the negative rows."""

    def times(self, point: Tensor) -> Tensor:
        return point @ self.rows.T

    def slacks(self, point: Tensor) -> Tensor:
        return 1 - self.times(point)

    def transposed_times(self, duals: Tensor) -> Tensor:
        return self.reduce(duals @ self.rows)

    def in_one_pass(self, duals: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        sums = self.reduce(torch.cat([duals * self.classes, others]) @ self.rows)
        return sums[None, :2], sums[2:]

    def gram(self, factors: Tensor) -> Tensor:
        return self.reduce((self.rows.T * factors) @ self.rows)[None]

    @property
    def picks_rows(self) -> bool:
        return False


def with_signed_rows(problem: Problem) -> SignedProblem | None:
    """Where that saves time. A larger problem's passes take so long that their launches do not matter."""
    suits = problem.direct and problem.fit_intercept and isinstance(problem.blocks, list) and len(problem.costs) == 1
    if problem.costs.is_cpu or not suits or problem.count * max(problem.width + 1, GRID_POINTS) > COPIED_CELLS:
        return None
    centred = torch.cat([block.columns.reshape(block.shape[::-1]).T for block in problem.blocks]).sub_(problem.center)
    rows = torch.nn.functional.pad(centred, (0, 1), value=1.0).mul_(problem.signs.T)
    classes = torch.cat([problem.signs > 0, problem.signs < 0]).to(rows.dtype)
    shared = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    return SignedProblem(**shared, rows=rows, classes=classes)
