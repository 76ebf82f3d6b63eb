"""Custom autograd for the row problems

    minimise over u_i   |t_i - V_i u_i|^2 + u_i'(P + E_i) u_i - 2 h_i'u_i

with design V, targets t, precision P (ridge times the identity in the plain case) and shift h. E_i is the summed
covariance of the columns of row i, a constant that only the Bayesian model has.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion import kernel
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import checks
from torchopt_lab.core.autograd import Refit, backward_rule
from torchopt_lab.linalg import newton_steps
from torchopt_lab.linalg.small_systems import triangle


def _solve(
    pattern: Pattern, table: Tensor, design: Tensor, targets: Tensor, precision: Tensor, shift: Tensor | None
) -> Tensor:
    rhs = pattern.row_sums(design, targets)
    return kernel.solve_rows(pattern, table, precision, rhs if shift is None else rhs.add_(shift))


def plain_rows(
    pattern: Pattern,
    design: Tensor,
    targets: Tensor,
    precision: Tensor,
    shift: Tensor | None,
    *,
    covariance: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """The minimisers in plain torch. `weights` multiply the entries' terms in the rows' matrices."""
    width, rows, cols = design.shape[1], pattern.entry_rows().long(), pattern.cols.long()
    checks.check_memory("A second or forward derivative", 64 * pattern.size * width**2, "Use backward, or fewer rows.")
    wide = design.double()
    squares = wide[:, None] * wide[..., None]
    if covariance is not None:
        squares = squares + covariance.T[:, triangle(width, design.device)[2]]
    terms = squares[cols] if weights is None else squares[cols] * weights[:, None, None]
    matrices = wide.new_zeros(pattern.n_rows, width, width).index_add(0, rows, terms) + precision
    zeros = wide.new_zeros(pattern.n_rows, width)
    rhs = (zeros if shift is None else zeros + shift).index_add(0, rows, wide[cols] * targets[:, None])
    return newton_steps.newton_steps(
        lambda u: ((matrices @ u[..., None])[..., 0] - rhs, matrices), zeros, newton_steps.LINEAR
    )


class RowFactors(torch.autograd.Function):
    """The minimisers U. The gradient is implicit: one more solve per row, with the same matrices."""

    @staticmethod
    def forward(
        ctx: Any,
        design: Tensor,
        targets: Tensor,
        precision: Tensor,
        shift: Tensor | None,
        pattern: Pattern,
        covariance: Tensor | None,
    ) -> Tensor:
        table = kernel.gram_table(design, covariance)
        factors = _solve(pattern, table, design, targets, precision, shift)
        ctx.pattern = pattern
        ctx.save_for_backward(design, targets, precision, table, factors)
        ctx.refit = Refit(partial(plain_rows, pattern, covariance=covariance), (design, targets, precision, shift))
        return factors

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        design, targets, precision, table, factors = ctx.saved_tensors
        pattern: Pattern = ctx.pattern
        adjoint = kernel.solve_rows(pattern, table, precision, incoming.contiguous())
        in_targets = pattern.products(adjoint, design)
        in_design = None
        if ctx.needs_input_grad[0]:
            residual = pattern.products(factors, design, targets)
            in_design = pattern.col_sums(adjoint, residual) - pattern.col_sums(factors, in_targets)
        return in_design, in_targets, -adjoint.T @ factors, adjoint if ctx.needs_input_grad[3] else None, None, None


class SeparableObjective(torch.autograd.Function):
    """The sum of the minima. By the envelope theorem its gradient needs only U and the residuals."""

    @staticmethod
    def forward(
        ctx: Any,
        design: Tensor,
        targets: Tensor,
        precision: Tensor,
        shift: Tensor | None,
        pattern: Pattern,
        covariance: Tensor | None,
    ) -> Tensor:
        factors = _solve(pattern, kernel.gram_table(design, covariance), design, targets, precision, shift)
        residual = pattern.products(factors, design, targets)
        ctx.pattern = pattern
        ctx.save_for_backward(factors, residual)
        return row_losses(pattern, factors, residual, precision, shift, covariance)

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        factors, residual = ctx.saved_tensors
        wanted = ctx.needs_input_grad
        return (
            -2 * incoming * ctx.pattern.col_sums(factors, residual) if wanted[0] else None,
            2 * incoming * residual if wanted[1] else None,
            incoming * (factors.T @ factors) if wanted[2] else None,
            -2 * incoming * factors if wanted[3] else None,
            None,
            None,
        )


def row_losses(
    pattern: Pattern,
    factors: Tensor,
    residual: Tensor,
    precision: Tensor,
    shift: Tensor | None = None,
    covariance: Tensor | None = None,
) -> Tensor:
    """The sum of the row objectives at `factors`."""
    total = residual.square().sum() + (factors.T @ factors * precision).sum()
    if shift is not None:
        total = total - 2 * (factors * shift).sum()
    if covariance is not None:
        table, width = kernel.as_table(covariance), len(precision)
        for rows, _, block in kernel.system_blocks(pattern, width):
            summed = kernel.systems(block.row_sums(table), torch.zeros_like(precision))
            own = factors[rows].T.contiguous()
            total = total + ((summed * own).sum(1) * own).sum()
    return total
