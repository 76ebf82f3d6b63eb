"""Convex mixed-integer problems over data as a layer."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Result, accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.cutting.domain import Domain
from torchopt_lab.cutting.loss import Loss
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.cutting.problem import Variables
from torchopt_lab.cutting.solve import solve
from torchopt_lab.mip.backend import BackendFactory


class CuttingPlanes(Layer):
    """Minimises mean_i objective(z, theta, row_i) + regularizer(z, theta) over integer z and continuous theta.

    Call it with the data: tensors that have one row for each i. It returns `Variables(integer, continuous)`. The
    gradient of z is zero. That of theta is implicit, with z and the active constraints held, and needs an objective
    that is smooth at the answer. `solve(...).objective` has the envelope gradient.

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
        backend: What solves the master problem: `cbc`, `highs`, or a class or function that makes a `Backend`.
        tol: The relative gap at which the answer counts as proved.
        max_iter: Rounds of cuts, for each problem.
        time_limit: Seconds, for the whole batch.
        seed: Fixes the samples. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range, or `domain` is not a `Domain` or is too large for dense algebra.

    References:
        - D. Bertsimas and M. L. Li, "Stochastic Cutting Planes for Data-Driven Optimization", 2022.
          <https://arxiv.org/abs/2103.02506>

    Examples:
        >>> import torch
        >>> layer = CuttingPlanes(lambda z, theta, y: (y - z) ** 2, Domain(integer=1, integer_bounds=(0, 10)))
        >>> layer(torch.tensor([2.0, 3.0, 6.0])).integer
        tensor([4.])
    """

    _calls_user_code = True

    def __init__(
        self,
        objective: Callable[..., Tensor],
        domain: Domain,
        *,
        regularizer: Callable[[Tensor, Tensor], Tensor] | None = None,
        data_ndim: Sequence[int] | None = None,
        method: str = "hybrid",
        sample_size: int | None = None,
        backend: str | BackendFactory = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        Loss.of(objective, regularizer, domain)
        if data_ndim is not None and not isinstance(data_ndim, tuple | list):
            raise InputError(f"data_ndim must be a tuple with one number for each data tensor, not {data_ndim!r}.")
        self.objective, self.regularizer, self.domain = objective, regularizer, domain
        self._ndims = None if data_ndim is None else [checks.whole_number("data_ndim", own, 1) for own in data_ndim]
        self._method = Method(method, sample_size, backend, seed)
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, *data: Tensor) -> Variables:
        return accept(self.solve(*data), "CuttingPlanes")

    def solve(self, *data: Tensor, warm_start: tuple[TensorLike, TensorLike] | None = None) -> Result[Variables]:
        """Solves a problem, or a batch of them in turn.

        Args:
            *data: The tensors whose rows `objective` is given.
            warm_start: A pair (z, theta), such as an earlier solution.

        Returns:
            The solution with its objective, bound, gap and status. Without an answer, the solution is NaN.

        Raises:
            InputError: If the data is not finite or differs in its rows, a cut shows the objective not convex, or the
                domain's `constraints` use a tensor that requires a gradient.
            NotImplementedError: If a tensor that the functions use carries a forward-mode tangent.
        """
        budget, loss = Budget(self._limits), Loss.of(self.objective, self.regularizer, self.domain)
        return solve(loss, self.domain, self._method, data, self._ndims, budget, warm_start)

    def extra_repr(self) -> str:
        return f"{self.domain}, method={self._method.name!r}"
