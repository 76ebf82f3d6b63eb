"""Online bidding under return-on-spend and budget limits. The bidder is `torchopt_lab.modules.RoSBidder`."""

from torchopt_lab.bidding.hindsight import hindsight_optimum

__all__ = ["hindsight_optimum"]
