"""A head start for batches of small problems: interior-point steps on the hinge with a very narrow corner.

A batch waits for its slowest item, and these steps take about a dozen for any. With shares a of the rows' costs c,

    R x = Z'(c a),    Z x - 1 + width a = s - e,    a s = (1 - a) e = mu -> 0.

Newton's method then only has to confirm the margin rows. Items on which the steps fail start as usual.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchopt_lab.svm.newton import NewtonState
from torchopt_lab.svm.rows import Rows

_WIDTH = 1e-4
_STEPS = 25
_SETTLED = 1e-13


def head_start(rows: Rows, state: NewtonState) -> NewtonState:
    """For dense rows that are all in this process."""
    centred = torch.cat([block.columns for block in rows.blocks], -1) - rows.center[..., None]
    signed = torch.nn.functional.pad(centred, (0, 0, 0, 1), value=float(rows.fit_intercept)) * rows.signs[:, None]
    point, settled = _solve(
        signed, rows.costs[:, None], rows.penalised + (1 - rows.penalised) * (not rows.fit_intercept)
    )
    return replace(
        state,
        point=torch.where(settled[:, None], point, state.point),
        width=state.width.masked_fill(settled[:, None], _WIDTH),
        smoothed=state.smoothed.masked_fill(settled, 0.0),
    )


def _solve(signed: Tensor, costs: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """`signed` is Z', as (batch, p + 1, n). The pairs (a, 1 - a) and (s, e) are each stacked as (batch, 2, n)."""
    point, shares = (
        signed.new_zeros(len(signed), 1, signed.shape[1]),
        signed.new_full((len(signed), 2, signed.shape[2]), 0.5),
    )
    spares, sides = torch.full_like(shares, 2.0), signed.new_tensor([[1.0], [-1.0]])
    mu = (shares * spares).mean((1, 2), keepdim=True)
    for _ in range(_STEPS):
        ratios = spares / shares
        give = ratios.sum(1, keepdim=True).add_(_WIDTH).reciprocal_()
        hessian = (signed * (costs * give)) @ signed.mT
        hessian.diagonal(0, 1, 2).mul_(1 + 1e-14).add_(ridge)
        factor = torch.linalg.cholesky_ex(hessian).L
        slacks = 1 - point @ signed - _WIDTH * shares[:, :1]
        aims = torch.zeros_like(shares)
        for correcting in (False, True):
            wanted = slacks + aims[:, :1] - aims[:, 1:]
            force = (costs * shares[:, :1].addcmul(wanted, give)) @ signed.mT - ridge * point
            move = torch.cholesky_solve(force.mT, factor).mT
            in_shares = (wanted - move @ signed) * give * sides
            in_spares = (aims - spares).addcmul_(ratios, in_shares, value=-1)
            steepest = torch.minimum(in_shares / shares, in_spares / spares).amin((1, 2), keepdim=True)
            length = 1 / (steepest * (-1.005 if correcting else -1)).clamp(min=1)
            if not correcting:
                reached = (shares.addcmul(length, in_shares) * spares.addcmul(length, in_spares)).mean(
                    (1, 2), keepdim=True
                )
                aims = (reached**3 / mu**2 - in_shares * in_spares) / shares
        going = mu > _SETTLED
        point, shares, spares = (
            torch.where(going, old.addcmul(length, change), old)
            for old, change in ((point, move), (shares, in_shares), (spares, in_spares))
        )
        mu = (shares * spares).mean((1, 2), keepdim=True)
        if not (mu > _SETTLED).any():
            break
    return point[:, 0], (mu.flatten() <= _SETTLED) & point.isfinite().all(2)[:, 0]
