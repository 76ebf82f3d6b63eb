"""The campaigns, the auctions that they bid in, and the checks of both."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.bidding import amounts, arithmetic
from torchopt_lab.bidding.amounts import Amounts
from torchopt_lab.bidding.arithmetic import Amount
from torchopt_lab.bidding.pacer import Pacer
from torchopt_lab.bidding.policy import Policy
from torchopt_lab.bidding.published import Approximate, ApproximateBudget, Strict, StrictBudget
from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError

POLICIES: dict[str, type[Policy]] = {
    "pacer": Pacer,
    "approximate": Approximate,
    "strict": Strict,
    "approximate-budget": ApproximateBudget,
    "strict-budget": StrictBudget,
}
_CAMPAIGN_BYTES, _AUCTION_BYTES = 400, 200
"""About what a round holds for each campaign, and a replay for each auction."""


class Campaigns(NamedTuple):
    method: str
    horizon: Tensor
    ros: Tensor
    budget: Tensor
    max_amount: float

    def policy(self, ops: arithmetic.Arithmetic, shape: torch.Size) -> Policy:
        terms = (ops.take(term.expand(shape), shape) for term in (self.horizon, self.ros, self.budget))
        return POLICIES[self.method](ops, *terms, max_amount=self.max_amount)  # type: ignore[misc]

    def check_range(self, name: str, found: Tensor) -> None:
        if self.method != "pacer":
            rule = f"method={self.method!r} needs it to be at most max_amount={self.max_amount:g}. Raise max_amount"
            amounts.refuse(found > self.max_amount, name, found, rule)


def read_campaigns(
    horizon: Amounts, ros: Amounts, budget: Amounts | None, count: int | None, method: str, max_amount: float
) -> Campaigns:
    """With the three terms in float64, each in the campaigns' shape."""
    method, max_amount = checks.one_of("method", method, POLICIES), checks.real_number("max_amount", max_amount)
    device = next((term.device for term in (horizon, ros, budget) if isinstance(term, Tensor)), None)
    horizon = amounts.read("horizon", horizon, device).double()
    amounts.refuse((horizon < 1) | (horizon.frac() != 0), "horizon", horizon, "it must be a whole number from 1")
    ros, budget = amounts.read_limits(ros, budget, device)
    checks.same_device(horizon=horizon, ros=ros, budget=budget)
    if issubclass(POLICIES[method], ApproximateBudget):
        amounts.refuse(budget.isinf(), "budget", budget, f"method={method!r} needs a finite one")
    elif method != "pacer":
        amounts.refuse(budget.isfinite(), "budget", budget, f"{method!r} keeps none. Use '{method}-budget'")
    counted = None if count is None else ros.new_zeros(()).expand(checks.whole_number("campaigns", count, 1))
    shape = batch_shape(horizon=(horizon, 0), ros=(ros, 0), budget=(budget, 0), campaigns=(counted, 0))
    size = _CAMPAIGN_BYTES * shape.numel()
    checks.check_memory(f"Bidding for {shape.numel():,} campaigns", size, "Use fewer at a time.")
    horizon, ros, budget = (term.detach().expand(shape).clone() for term in (horizon, ros, budget))
    return Campaigns(method, horizon, ros, budget, max_amount)


def read_auctions(
    campaigns: Campaigns, played: Tensor, values: Amounts, rival_bids: Amounts, active: Amounts | None
) -> tuple[Tensor, Tensor, Tensor]:
    """A log's values, rival bids and mask as (*campaigns, rounds), for campaigns that have had `played` rounds."""
    ros = campaigns.ros
    values, rivals = amounts.read_log(values, rival_bids, ros.device)
    checks.same_device(values=values, bidder=ros)
    shape = torch.Size([*batch_shape(values=(values, 1), campaigns=(ros, 0)), values.shape[-1]])
    checks.check_memory("This replay", _AUCTION_BYTES * shape.numel(), "Replay fewer campaigns at a time.")
    mask = amounts.read_mask("active", True if active is None else active, shape, values.device)
    if (needed := int(mask.sum(-1).max())) > (left := int((campaigns.horizon - played).max())):
        raise InputError(
            f"The log has {needed:,} rounds along its last dimension, but only {left:,} of the horizon are left. "
            "Raise horizon, or call reset()."
        )
    campaigns.check_range("values / ros", values / ros[..., None])
    campaigns.check_range("rival_bids", rivals)
    return values.expand(shape), rivals.expand(shape), mask


def second_price(bid: Amount, rival: Amount) -> tuple[Amount, Amount]:
    won = bid > rival
    return won, won * rival
