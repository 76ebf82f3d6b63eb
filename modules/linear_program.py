"""A linear or mixed-integer program as a layer."""

from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.finishing import in_dtype, unflatten
from torchopt_lab.core.inputs import read_start
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.cutting.domain import Domain
from torchopt_lab.linear.decider import check_sense
from torchopt_lab.linear.gradient import attach
from torchopt_lab.linear.problem import Program, read_costs
from torchopt_lab.linear.solve import METHODS, LinearProgramResult, solve


class LinearProgram(Layer):
    """Minimises or maximises costs . x over a domain with linear constraints.

    `costs` is (..., n), and the layer returns x (..., n): the integer variables, then the continuous ones. The
    gradient of x is zero; `SPOPlusLoss`, `Perturbed` and `Interpolated` learn through it. `solve(...).objective` has
    the envelope gradient, which is x. Each solve starts from the last one's basis, so which of several equally good
    points comes back can depend on what the layer solved before.

    Args:
        domain: The variables, their bounds and the linear constraints. It is read once.
        maximize: Whether `costs` are rewards.
        method: `auto` solves a plain knapsack by dynamic programming, on the device of the costs, and is otherwise
            `highs`: the simplex method and branch and bound of HiGHS, on the CPU.
        tol: The relative gap at which the answer counts as proved.
        max_iter: Nodes of branch and bound, for each problem.
        time_limit: Seconds, for the whole batch.

    Raises:
        InputError: If the domain has convex `constraints`, or a setting is out of range.

    References:
        - Q. Huangfu and J. A. J. Hall, "Parallelizing the Dual Revised Simplex Method", 2018, which describes HiGHS.
          <https://arxiv.org/abs/1503.01889>

    Examples:
        >>> import torch
        >>> layer = LinearProgram(Domain(integer=3, A_ub=[[2, 3, 4]], b_ub=[6]), maximize=True)
        >>> layer(torch.tensor([3.0, 4.0, 5.0]))
        tensor([1., 0., 1.])
    """

    _own_dims: ClassVar = {"costs": 1}

    def __init__(
        self,
        domain: Domain,
        maximize: bool = False,
        *,
        method: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
    ) -> None:
        super().__init__()
        self._program, self._method = Program(domain), checks.one_of("method", method, METHODS)
        self.domain, self.maximize = domain, check_sense(maximize)
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, costs: Tensor) -> Tensor:
        return accept(self.solve(costs), "LinearProgram")

    def solve(self, costs: Tensor, *, warm_start: Tensor | None = None) -> LinearProgramResult:
        """Solves a problem or a batch of them.

        Args:
            costs: (..., n).
            warm_start: A point for HiGHS to improve on. One that is not feasible is ignored.

        Returns:
            The point with its objective, a bound, the gap, the status and any duals. The point is NaN where the
            status is `INFEASIBLE`, `UNBOUNDED` or `FAILED`.

        Raises:
            InputError: If the costs are not finite or do not match the domain, or the batch would not fit in memory.
        """
        budget = Budget(self._limits)
        costs, shape = read_costs(costs, self._program)
        if warm_start is not None:
            start = checks.unrounded("warm_start", warm_start).to(costs.device)
            warm_start = read_start(start, shape, len(self._program.declared), "variable", costs.device)
        result = attach(solve(self._program, costs, self.maximize, self._method, budget, warm_start), costs)
        if result.duals is not None:
            result = replace(result, duals=result.duals.to(costs.dtype))
        return unflatten(in_dtype(result, costs.dtype), shape)

    def extra_repr(self) -> str:
        return f"{self.domain}, maximize={self.maximize}"
