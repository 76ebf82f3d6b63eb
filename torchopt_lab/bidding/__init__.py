"""Online bidding under return-on-spend and budget limits. The bidder is `torchopt_lab.modules.RoSBidder`."""

from torchopt_lab.bidding.hindsight import Hindsight, hindsight_optimum
from torchopt_lab.bidding.solve import Auctions, Replay

__all__ = ["Auctions", "Hindsight", "Replay", "hindsight_optimum"]
