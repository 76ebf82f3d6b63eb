"""The rows inside the hinge's rounded corner, which alone have curvature, and the linear systems that they define."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt_lab.linalg.cholesky import retried_cholesky
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient
from torchopt_lab.svm.rows import Rows

_CG_STEPS = (8, 16, 32, 64, 192)
_JITTER = 2e-14
_SHIFTS = (1e-12, 1e-9)
"""Rounding can outweigh the penalty when columns are dependent; those Hessians' diagonals then grow by these shares."""


class Band:
    def __init__(self, rows: Rows, inside: Tensor) -> None:
        """`inside` (batch, n) marks each item's rows. `self.rows` holds at least those that any item marks."""
        self.inside = inside
        index = inside.any(0).nonzero()[:, 0]
        self._index = index if rows.worth_taking(len(index)) else None
        self.rows = rows if self._index is None else rows.take(index)
        self.members = self.pick(inside).to(rows.costs.dtype)
        self.costs = self.rows.costs * self.members
        self.count = rows.total(self.members)
        self._curvature = self.rows.gram(self.costs) if rows.direct else self.rows.squares(self.costs)
        # Where no row holds the intercept, it gets the curvature of one, so that its step is finite.
        loose = (self.count == 0) | (not rows.fit_intercept)
        self._stand_in = (loose * rows.mean_cost)[:, None] * (1 - rows.penalised)
        self._row_stiffness = rows.spread * rows.mean_cost

    @classmethod
    def of(cls, rows: Rows, slacks: Tensor, width: Tensor) -> "Band":
        return cls(rows, (slacks > 0) & (slacks < width) & (rows.costs > 0))

    def pick(self, values: Tensor) -> Tensor:
        """From one value for each of the process's rows to one for each of `self.rows`."""
        return values if self._index is None else values.gather(1, self._index.expand(len(values), -1))

    def place(self, values: Tensor) -> Tensor:
        """The reverse of `pick`, with zeros outside the band."""
        values = values * self.members
        return (
            values if self._index is None else values.new_zeros(self.inside.shape).index_copy_(1, self._index, values)
        )

    def inverse(self, width: Tensor, accuracy: float, damping: Tensor | float = 0.0) -> Callable[[Tensor], Tensor]:
        """Solves with the Hessian for a corner of this width: by Cholesky, or by conjugate gradients to `accuracy`."""
        ridge = self.rows.penalised + (self._stand_in + damping) / width
        if self.rows.direct:
            hessian = self._curvature / width[..., None]
            hessian.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(ridge)
            factor = retried_cholesky(hessian, _SHIFTS)
            return lambda force: torch.cholesky_solve(force[..., None], factor)[..., 0]
        stiffness, diagonal = self.costs / width, self._curvature / width + ridge
        # Few rows leave most eigenvalues at 1. Scaling would scatter them, so only the heavy columns are scaled.
        few = (self.count < diagonal.shape[1])[:, None]
        diagonal = torch.maximum(diagonal, few * diagonal[:, :-1].mean(1, keepdim=True) * self.rows.penalised)

        def apply(vector: Tensor) -> Tensor:
            return self.rows.pull(self.rows.times(vector).mul_(stiffness)).addcmul_(ridge, vector)

        def solve(force: Tensor) -> Tensor:
            solution, residual = torch.zeros_like(force), force
            for steps in _CG_STEPS:
                solution += conjugate_gradient(apply, residual, diagonal, steps, per_row=True)
                residual = force - apply(solution)
                if (residual.norm(dim=1) <= accuracy * force.norm(dim=1)).all():
                    break
            return solution

        return solve

    def pin(self, force: Tensor, slacks: Tensor, width: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
        """The move d that takes the band's `slacks` to zero, and the shares s with R d = force + sum c_i s_i z_i.

        R is the penalty's Hessian. This is the method of multipliers on a much narrower corner, which needs no
        independent rows: where they are dependent, it finds the shares of least weighted norm.
        """
        narrow = torch.maximum(width / 1000, torch.minimum(width, 1e-10 * self._row_stiffness[:, None]))
        solve, move, shares = self.inverse(narrow, 1e-4), torch.zeros_like(force), torch.zeros_like(slacks)
        for _ in range(rounds):
            pull = self.rows.pull(torch.addcdiv(shares, slacks, narrow).mul_(self.costs))
            step = solve(force + pull - move * self.rows.penalised)
            move, slacks = move + step, slacks - self.rows.times(step)
            shares.addcdiv_(slacks, narrow)
        return move, shares
