"""A smooth stand-in for the second-price auction, through which autograd differentiates a whole replay."""

import torch
from torch import Tensor


def smooth_auction(bid: Tensor, rival: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
    """A sigmoid allocation, and the one payment that makes it truthful."""
    margin, zero = (bid - rival) / smoothing, torch.zeros_like(bid)
    allocation = margin.sigmoid()
    # bid * x - s * (softplus(margin) - softplus(-rival / s)), arranged so that a huge bid cancels nothing.
    tails = margin * (-margin).sigmoid() + torch.logaddexp(-margin, zero)
    above = bid * allocation - smoothing * torch.logaddexp(margin, zero)
    payment = torch.where(margin > 0, rival - smoothing * tails - rival * (-margin).sigmoid(), above)
    payment = payment + smoothing * torch.logaddexp(-rival / smoothing, zero)
    return allocation, torch.minimum(payment.relu(), bid * allocation)
