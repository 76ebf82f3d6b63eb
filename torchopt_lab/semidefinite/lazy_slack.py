"""An approximate slack that follows the true one by low-rank changes, and the barrier's Hessian at it.

For the approximation St and its inverse P, solve St W = S W Diag(1 + l) with W'SW = I. Over the columns w of W whose
drifts l are largest, and with d = l / (1 + l), the update of Padmanabhan (2023, chapter 3) is

    St -= sum l (S w)(S w)',    P_new = P + sum d w w',    H_jk += sum d (A_j w)' (P + P_new) (A_k w).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.sparse import coo
from torchopt_lab.semidefinite.constraints import Constraints
from torchopt_lab.semidefinite.schur import CHUNK

DRIFT = 0.3
"""How far the eigenvalues of the approximate slack, relative to the true one, may stray from 1."""
_UPDATES_PER_REBUILD = 10
"""Each update adds its rounding to the Hessian, so it is built afresh this often."""


class Approximation(NamedTuple):
    slack: Tensor
    inverse: Tensor
    hessian: Tensor
    """tr(P A_j P A_k), with P the inverse."""
    rank: int
    """Of the last change."""
    age: int = 0
    """Updates since the Hessian was built."""


class LazySlack:
    """For one problem with a single block of this order."""

    def __init__(self, A: Constraints, count: int, order: int) -> None:
        self._A, self._count, self._order = A, count, order
        constraint, place, value = A.entries(0)
        self._rows = coo(
            torch.stack([constraint * order + place // order, place % order]), value, (count * order, order)
        )

    def hessian(self, inverse: Tensor) -> Tensor:
        flat = inverse.reshape(1, 1, -1)
        return self._A.schur(flat, flat)[0]

    def exact(self, slack: Tensor, inverse_factor: Tensor) -> Approximation:
        inverse = inverse_factor.T @ inverse_factor
        return Approximation(slack, inverse, self.hessian(inverse), self._order)

    def update(self, old: Approximation, slack: Tensor, inverse_factor: Tensor) -> Approximation:
        """`inverse_factor` is the inverse Cholesky factor of the true `slack`."""
        ratios, vectors = torch.linalg.eigh(inverse_factor @ old.slack @ inverse_factor.T)
        sizes, by_size = (ratios - 1).abs().sort(descending=True)
        rank = _rank_to_correct(sizes.tolist())
        if rank == 0:
            return old._replace(rank=0)
        if rank == self._order or ratios[0] <= 0:
            return self.exact(slack, inverse_factor)
        corrected = by_size[:rank]
        drift, W = ratios[corrected] - 1, inverse_factor.T @ vectors[:, corrected]
        SW, weights = slack @ W, drift / (1 + drift)
        inverse = old.inverse + (W * weights) @ W.T
        new_slack = old.slack - (SW * drift) @ SW.T
        if 2 * rank > self._order or old.age == _UPDATES_PER_REBUILD:
            return Approximation(new_slack, inverse, self.hessian(inverse), rank)
        hessian, both = old.hessian.clone(), old.inverse + inverse
        step = max(CHUNK // self._rows.shape[0], 1)
        for columns, own_weights in zip(W.split(step, 1), weights.split(step), strict=True):
            images = (self._rows @ columns).view(self._count, self._order, -1)
            hessian.addmm_((images * own_weights).flatten(1), (both @ images).flatten(1).T)
        return Approximation(new_slack, inverse, hessian, rank, old.age + 1)


def _rank_to_correct(sizes: list[float]) -> int:
    """Twice the least r at which the decreasing drifts are both small and falling, so that corrections are rare."""
    order = len(sizes)
    if sizes[0] <= DRIFT:
        return 0
    for r in range(1, order // 2 + 1):
        if sizes[2 * r - 1] <= min(DRIFT, (1 - 1 / math.log(order)) * sizes[r - 1]):
            return 2 * r
    return order
