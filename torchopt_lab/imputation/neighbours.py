"""A regression corrected by the nearest rows, which catches the small clusters that mixtures pass over."""

import torch
from torch import Tensor

from torchopt_lab.imputation.conditional import Gaussians
from torchopt_lab.imputation.gaussian import regression_slopes

MOST_DONORS = 3000
_NEIGHBOURS, _SHARPNESS = 30, 4.0
"""Their weights fall as exp(-sharpness * squared distance / the mean squared distance among them)."""
_LEAST_RELEVANCE, _RELEVANCE_POWER = 0.2, 0.75
"""A column's weight in the distance is (|its slope| (|its correlation| + the first)) to the power of the second."""
_LEAST_TREND = 0.25
_BLOCK_NUMBERS = 2**22


def neighbour_fills(
    holes: Tensor,
    rows: Tensor,
    donor_holes: Tensor,
    donors: Tensor,
    gaussian: Gaussians,
    source: Tensor,
    wanted: Tensor,
) -> Tensor:
    """`rows` and `donors` are completed by the Gaussian. Estimates the `holes` in the `wanted` columns of the table.

    For each column, rows are near if they agree in the columns that predict it.
    """
    covariance, fills = gaussian.covariances[0], rows.clone()
    slopes = regression_slopes(covariance, source)
    spreads = covariance.diagonal().sqrt()
    correlations = covariance / spreads / spreads[:, None]
    relevance = slopes.abs() * (correlations.abs() + _LEAST_RELEVANCE)
    explained = ((slopes * covariance).sum(1) / covariance.diagonal()).clamp(0, 1)
    # Where the regression is tight it alone must bridge the distance to the neighbours, or fills would be biased.
    slopes = slopes * (_LEAST_TREND + (1 - _LEAST_TREND) * explained**4)[:, None]
    residuals, trends = donors - donors @ slopes.T, rows @ slopes.T
    ordered = donors.T.contiguous().sort().values
    places, donor_places = (_with_ranks(own, ordered) for own in (rows, donors))
    for column in wanted.nonzero()[:, 0].tolist():
        own = (source == column).nonzero()[:, 0]
        asked, known = holes[:, own[0]].nonzero()[:, 0], (~donor_holes[:, own[0]]).nonzero()[:, 0]
        if not len(asked) or not len(known):
            continue
        weights = relevance[own].mean(0).pow(_RELEVANCE_POWER).float()
        theirs, offsets = donor_places[known] * weights, residuals[:, own][known]
        lengths = theirs.square().sum(1)
        for part in asked.split(_BLOCK_NUMBERS // len(known)):
            ours = places[part] * weights
            distances, nearest = torch.addmm(lengths, ours, theirs.T, alpha=-2).topk(
                min(_NEIGHBOURS, len(known)), largest=False, sorted=False
            )
            distances = distances.add_(ours.square().sum(1, keepdim=True)).clamp_(min=1e-12)
            shares = (distances * (-_SHARPNESS / distances.mean(1, keepdim=True))).softmax(1).to(rows.dtype)
            fills[part[:, None], own] = trends[part[:, None], own] + (shares[..., None] * offsets[nearest]).sum(1)
    return fills


def _with_ranks(rows: Tensor, ordered: Tensor) -> Tensor:
    """The mean of each value and its standardised rank, which keeps a long tail from deciding every distance."""
    cells = rows.T.contiguous()
    ranks = (torch.searchsorted(ordered, cells) + torch.searchsorted(ordered, cells, right=True)).T
    return (rows.float() + (ranks.float() / (2 * ordered.shape[1]) - 0.5) * 12**0.5) / 2
