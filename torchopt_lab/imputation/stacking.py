"""Each column's weights for the members' estimates, from their errors on held-out cells (Wolpert; Breiman)."""

import torch
from torch import Tensor

_TABLE_SPREAD, _COLUMN_SPREAD = 0.2, 0.15
"""The prior standard deviations of the table's weights about the usual ones, and of a column's about the table's."""
_STEPS = 4
"""Of dropping the members whose weight is negative."""


def stacked_weights(products: Tensor, counts: Tensor, usual: Tensor) -> Tensor:
    """(columns, members), adding up to 1. `products` holds each column's sums of products of the members' errors."""
    variances = (products.diagonal(0, 1, 2) / counts.clamp(min=1)[:, None]).clamp(min=1e-12)[..., None, None]
    # In units of the mean error, so that a column with a clear winner does not speak for all the others.
    table = _most_probable((products / variances.mean(1)).sum(0, keepdim=True), usual[None], _TABLE_SPREAD)
    return _most_probable(products / variances.amin(1), table.expand(len(products), -1), _COLUMN_SPREAD)


def _most_probable(evidence: Tensor, prior: Tensor, spread: float) -> Tensor:
    """Minimises w' E w + |w - prior|^2 / spread^2 over the simplex."""
    identity, free = torch.diag(torch.ones_like(prior[0])), torch.ones_like(prior)
    for _ in range(_STEPS):
        system = (evidence + identity / spread**2) * free[:, None] * free[..., None] + identity * (1 - free[:, None])
        pulled, level = torch.linalg.solve_ex(system, torch.stack([prior * free / spread**2, free], 2)).result.unbind(2)
        weights = pulled + level * (1 - pulled.sum(1, keepdim=True)) / level.sum(1, keepdim=True)
        free = free * (weights > 0)
    weights = weights.clamp(min=0).nan_to_num()
    return weights / weights.sum(1, keepdim=True)
