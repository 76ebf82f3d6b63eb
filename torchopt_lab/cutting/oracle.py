"""How the solver sees an objective.

An *oracle* is any object with these members.

`oracle(points, sample)`
    `points` is (m, size) float64 on `oracle.device`; each row is z followed by theta. It returns the (m,) values and
    (m, size) subgradients of the objective, in float64. With `sample=None` they are exact, on all the data. Otherwise
    they estimate the same objective from `sample.size` rows, drawn with `sample.generator()`; equal samples must give
    equal rows. The points lie within the bounds, but may break the other constraints.
`oracle.fractional`
    Whether it may be asked at fractional z. If not, its tangents need only lie below the objective at whole z.
`oracle.n_rows`
    The number of rows in all processes together, or None if it cannot sample; `sample` is then always None.
`oracle.device`
    Where its points and the solver's calls to `reduce` belong.

With several processes, all are called with the same arguments in the same order, and each must return the totals over
all rows. `Rows.mean` does that for an objective that is a mean over rows.
"""

from typing import Protocol

import torch
from torch import Tensor

from torchopt_lab.core.rows import Sample


class Oracle(Protocol):
    device: torch.device
    fractional: bool
    n_rows: int | None

    def __call__(self, points: Tensor, sample: Sample | None) -> tuple[Tensor, Tensor]: ...
