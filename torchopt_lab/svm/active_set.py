"""The *active* rows A, whose slack is in the quadratic piece (0, h) of the smoothed hinge, and their linear systems.

They alone have curvature, so the Hessian is R + Z_A' diag(c_A) Z_A / h. As h shrinks they become the margin rows.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.core.reduce import one_process, together
from torchopt_lab.linalg.cholesky import cholesky_solver, retried_cholesky, twice_tried_cholesky
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient
from torchopt_lab.svm.problem import Problem

_CG_STEPS = (8, 16, 32, 64, 192)
"""Conjugate gradients restart after each of these runs, and only then does the host read the residual."""
_FIRST_SHIFT = 2e-14
"""About a hundred roundings of the diagonal, added to every Hessian."""
_SHIFTS = (1e-12, 1e-9)
"""Rounding can outweigh the penalty when columns are dependent; those Hessians' diagonals then grow by these parts."""
_PENALTY_GROWTH = 1000
"""The method of multipliers converges faster the larger its penalty, so it takes this many times Newton's 1 / h."""
_LEAST_RELATIVE_WIDTH = 1e-10
"""But a typical row's curvature stays within the reciprocal of this times R's, so that rounding does not lose R."""
_EQUALITY_ACCURACY = 1e-4
"""Of conjugate gradients in one round of that method. The next round corrects what is left."""


def is_active(problem: Problem, slacks: Tensor, width: Tensor) -> Tensor:
    return (slacks > 0) & (slacks < width) & (problem.costs > 0)


class ActiveSet:
    def __init__(self, problem: Problem, shares: Tensor) -> None:
        """`shares` (batch, n) is each row's part of the curvature c_i / h. `self.problem` holds all that have any."""
        self._shares, self._index, self.problem = shares, None, problem
        if problem.picks_rows:
            index = (self.mask[0] if len(shares) == 1 else self.mask.any(0)).nonzero()[:, 0]
            if problem.worth_taking(len(index)):
                self._index, self.problem = index, problem.take(index)
        self.members = self.pick(shares).to(problem.costs.dtype)
        self.costs = self.problem.costs * self.members
        alone = replace(self.problem, reduce=one_process)
        gram = alone.gram(self.costs) if problem.direct else alone.gram_diagonal(self.costs)
        self.count, self._gram = together(problem.reduce, self.members.sum(1), gram)
        # The intercept has the curvature of one row at least, so that its step is finite.
        lacking = torch.rsub(self.count, 1, alpha=int(problem.fit_intercept)).clamp_(min=0)
        self._intercept_shift = lacking[:, None] * problem.intercept_cost
        self._whole = problem

    @property
    def mask(self) -> Tensor:
        return self._shares > 0

    def pick(self, values: Tensor) -> Tensor:
        """From one value for each of the process's rows to one for each row of `self.problem`."""
        return values if self._index is None else values.gather(1, self._index.expand(len(values), -1))

    def place(self, values: Tensor) -> Tensor:
        """The reverse of `pick`, with zeros for the rows that are not active."""
        values = values * self.members
        return (
            values if self._index is None else values.new_zeros(self._shares.shape).index_copy_(1, self._index, values)
        )

    def hessian_solver(self, width: Tensor, accuracy: float) -> Callable[[Tensor], Tensor]:
        """Solves with the Hessian for this width: by Cholesky, or by conjugate gradients to `accuracy`."""
        problem = self.problem
        ridge = torch.addcdiv(problem.penalised, self._intercept_shift, width)
        if problem.direct:
            hessian = self._gram / width[..., None]
            hessian.diagonal(dim1=1, dim2=2).mul_(1 + _FIRST_SHIFT).add_(ridge)
            factor = (
                retried_cholesky(hessian, _SHIFTS) if hessian.is_cpu else twice_tried_cholesky(hessian, _SHIFTS[-1])
            )
            return cholesky_solver(factor)
        curvatures, diagonal = self.costs / width, self._gram / width + ridge
        # Few rows leave most eigenvalues at 1. Scaling would scatter them, so only the heavy columns are scaled.
        few_rows = (self.count < diagonal.shape[1])[:, None]
        floor = few_rows * diagonal[:, :-1].mean(1, keepdim=True) * problem.penalised
        preconditioner = torch.maximum(diagonal, floor)

        def hessian_times(vector: Tensor) -> Tensor:
            return problem.transposed_times(problem.times(vector).mul_(curvatures)).addcmul_(ridge, vector)

        def solve(rhs: Tensor) -> Tensor:
            solution, residual = torch.zeros_like(rhs), rhs
            for steps in _CG_STEPS:
                solution += conjugate_gradient(hessian_times, residual, preconditioner, steps, per_row=True)
                residual = rhs - hessian_times(solution)
                if (residual.norm(dim=1) <= accuracy * rhs.norm(dim=1)).all():
                    break
            return solution

        return solve

    def solve_kkt(self, rhs: Tensor, slacks: Tensor, width: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
        """The step d and the multipliers u with R d - Z_A'(c u) = rhs and Z_A d = slacks.

        This is the method of multipliers (Nocedal and Wright, section 17.3). It needs no independent rows: where
        they are dependent, it finds the multipliers of least weighted norm.
        """
        problem = self.problem
        row_curvature = self._whole.total_variance * self._whole.mean_cost
        least = torch.minimum(width, _LEAST_RELATIVE_WIDTH * row_curvature[:, None])
        narrow = torch.maximum(width / _PENALTY_GROWTH, least)
        solve = self.hessian_solver(narrow, _EQUALITY_ACCURACY)
        step, multipliers = torch.zeros_like(rhs), torch.zeros_like(slacks)
        for _ in range(rounds):
            duals = torch.addcdiv(multipliers, slacks, narrow).mul_(self.costs)
            correction = solve(rhs + problem.transposed_times(duals) - step * problem.penalised)
            step = step + correction
            slacks = slacks - problem.times(correction)
            multipliers.addcdiv_(slacks, narrow)
        return step, multipliers
