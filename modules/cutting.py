"""Convex mixed-integer problems over data as a layer."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Result, accept
from torchopt_lab.cutting.batch import shaped, starting_points
from torchopt_lab.cutting.domain import Domain
from torchopt_lab.cutting.loss import Loss
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.cutting.problem import Variables, checked_data, solve_batch


class CuttingPlanes(Layer):
    """Minimises mean_i objective(z, theta, row_i) + regularizer(z, theta) over integer z and continuous theta.

    Call it with the data: tensors that have one row for each i. It returns `Variables(integer, continuous)`. The
    gradient of z is zero. That of theta is implicit, with z and the active constraints held, and needs an objective
    that is smooth at the answer. `solve(...).objective` has the envelope gradient. The methods are in chapter 4 of
    Li's thesis.

    Args:
        objective: `(z, theta, *rows) -> (n,)`, the losses of any n rows, in torch. It gets float64 tensors, and must
            be convex in z and theta together, at fractional z too. One that a cut shows not to be is refused.
        domain: The variables and their constraints.
        regularizer: `(z, theta) -> ()`, a convex term that does not depend on the rows.
        data_ndim: How many dimensions each data tensor has in one problem, such as (2, 1) for X and y. Further leading
            dimensions are then batch dimensions. By default there are none.
        method: `hybrid` samples first and then proves on all the data. `exact` and `stochastic` are as published;
            the second proves nothing.
        sample_size: Rows in a sample; 10 sqrt(N) by default.
        backend: `cbc` or `highs`, which solves the master problem.
        tol: The relative gap at which the answer counts as proved.
        max_iter: Rounds of cuts, for each problem.
        time_limit: Seconds, for the whole batch.
        seed: Fixes the samples. Global random state is not touched.

    >>> from torchopt_lab.cutting import Domain
    >>> layer = CuttingPlanes(lambda z, theta, y: (y - z) ** 2, Domain(integer=1, integer_bounds=(0, 10)))
    >>> layer(torch.tensor([2.0, 3.0, 6.0])).integer
    tensor([4.])
    """

    def __init__(
        self,
        objective: Callable[..., Tensor],
        domain: Domain,
        *,
        regularizer: Callable[[Tensor, Tensor], Tensor] | None = None,
        data_ndim: Sequence[int] | None = None,
        method: str = "hybrid",
        sample_size: int | None = None,
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not callable(objective) or not (regularizer is None or callable(regularizer)):
            raise InputError("objective and regularizer must be functions or modules that take z and theta.")
        if not isinstance(domain, Domain):
            raise InputError(f"domain must be a torchopt_lab.cutting.Domain, not a {type(domain).__name__}.")
        if data_ndim is not None and not isinstance(data_ndim, tuple | list):
            raise InputError(f"data_ndim must be a tuple with one number for each data tensor, not {data_ndim!r}.")
        self.objective, self.regularizer, self.domain = objective, regularizer, domain
        self._ndims = None if data_ndim is None else [checks.whole_number("data_ndim", own, 1) for own in data_ndim]
        self._method = Method(method, sample_size, backend, seed)
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, *data: Tensor) -> Variables:
        return accept(self.solve(*data), "CuttingPlanes")

    def solve(self, *data: Tensor, warm_start: tuple[Any, Any] | None = None) -> Result[Variables]:
        """`warm_start` is a pair (z, theta), such as an earlier solution. Without an answer, the solution is NaN."""
        budget, counts = Budget(self._limits), (self.domain.integer, self.domain.continuous)
        flat, shape = checked_data(data, self._ndims, sum(counts))
        starts = None
        if warm_start is not None:
            if not isinstance(warm_start, tuple | list) or len(warm_start) != 2:
                raise InputError(
                    "warm_start must be a pair (z, theta); give an empty list for a part with no variables."
                )
            parts = zip(warm_start, counts, strict=True)
            starts = torch.cat([starting_points(part, shape, count, flat[0].device) for part, count in parts], 1)
        loss = Loss(self.objective, self.regularizer, self.domain.integer)
        result = solve_batch(loss, self.domain, self._method, flat, starts, budget)
        dtypes = [tensor.dtype for tensor in flat if tensor.is_floating_point()] or [torch.get_default_dtype()]
        dtype = reduce(torch.promote_types, dtypes)
        solution = Variables(*result.solution.reshape(*shape, -1).to(dtype).split(counts, -1))
        return shaped(result, solution, result.objective.to(dtype), shape)

    def extra_repr(self) -> str:
        return f"{self.domain}, method={self._method.name!r}"
