"""Bidding in repeated auctions under return-on-spend and budget limits."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchopt_lab.bidding import amounts
from torchopt_lab.bidding.amounts import Amounts
from torchopt_lab.bidding.arithmetic import TENSORS
from torchopt_lab.bidding.policy import ACCOUNTS, Accounts, Policy
from torchopt_lab.bidding.problem import POLICIES, Campaigns, read_auctions, read_campaigns
from torchopt_lab.bidding.solve import Replay, replay
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.storage import StoredModel


class RoSBidder(StoredModel):
    """Bids in truthful auctions to win the most value, with value >= ros * spend and spend <= budget.

    Each round is `bid(values)` and then `update(allocation, payment)`. The float64 buffers `rounds`, `value`, `spend`,
    `slack` (value / ros - spend) and `lowest_slack` keep each campaign's accounts. Negative or non-finite amounts, and
    payments above the bid times the allocation, raise `InputError` and change nothing.

    Args:
        horizon: The number of auctions. A campaign that has had them all bids 0.
        ros: The target return on spend.
        budget: The most to spend; none by default. These three are numbers, or hold one for each campaign.
        campaigns: Their number, where the three above do not show it.
        method: `pacer`, which keeps both limits after every round on any sequence; or the published `approximate`,
            `strict`, `approximate-budget` and `strict-budget` (Padmanabhan 2023, chapter 8).
        max_amount: For the published policies, the largest value / ros and the largest payment.

    Raises:
        InputError: If a term is out of range, or the method cannot keep the budget that is given.

    References:
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 8.

    Examples:
        >>> bidder = RoSBidder(horizon=1000, ros=2.0, budget=100.0)
        >>> round(bidder.bid(0.8).item(), 6)
        0.4
        >>> bidder.update(allocation=1, payment=0.25)
        >>> bidder.value.item(), bidder.remaining_budget.item()
        (0.8, 99.75)
    """

    horizon: Tensor
    ros: Tensor
    budget: Tensor
    rounds: Tensor
    value: Tensor
    spend: Tensor
    slack: Tensor
    lowest_slack: Tensor
    _offered: Tensor | None
    _active: Tensor | None
    _changes_state = ("forward", "bid", "update", "reset", "fit")

    def __init__(
        self,
        horizon: Amounts,
        ros: Amounts = 1.0,
        budget: Amounts | None = None,
        *,
        campaigns: int | None = None,
        method: str = "pacer",
        max_amount: float = 1.0,
    ) -> None:
        super().__init__()
        terms = read_campaigns(horizon, ros, budget, campaigns, method, max_amount)
        self.method, self.max_amount = terms.method, terms.max_amount
        for name in ("horizon", "ros", "budget"):
            self.register_buffer(name, getattr(terms, name))
        for name, first in self._first_state.items():
            self.register_buffer(name, torch.full_like(terms.ros, first))
        for name in ("_offered", "_active"):
            self.register_buffer(name, None, persistent=False)

    @property
    def remaining_budget(self) -> Tensor:
        return self.budget - self.spend

    def forward(self, values: Amounts, active: Amounts | None = None) -> Tensor:
        """The same as `bid`."""
        return self.bid(values, active)

    def bid(self, values: Amounts, active: Amounts | None = None) -> Tensor:
        """The bids in the values' dtype. Campaigns that are not `active` sit the round out.

        It changes no account, so it may be called again; `update` settles the latest call.
        """
        given = amounts.read("values", values, self.ros.device)
        checks.same_device(values=given, bidder=self.ros)
        offered, taking_part = amounts.fitted("values", given.double(), self.ros.shape), self.rounds < self.horizon
        if active is not None:
            taking_part = taking_part & amounts.read_mask("active", active, self.ros.shape, self.ros.device)
        self._campaigns().check_range("values / ros", offered / self.ros)
        self._offered, self._active = offered.detach().clone(), taking_part
        return amounts.rounded_down(self._policy().bid(self._state(), offered, taking_part), given.dtype)

    def update(self, allocation: Amounts, payment: Amounts) -> None:
        """Settles the latest `bid`: the share of each auction that was won, from 0 to 1, and what it cost."""
        if self._offered is None or self._active is None:
            raise InputError("There is no bid to settle. Call bid(values) before each update.")
        won, paid = (
            amounts.fitted(name, amounts.read(name, amount, self.ros.device).detach(), self.ros.shape)
            for name, amount in (("allocation", allocation), ("payment", payment))
        )
        checks.same_device(allocation=won, payment=paid, bidder=self.ros)
        amounts.refuse(won > 1, "allocation", won, "it is a share, and must be at most 1")
        policy, state = self._policy(), self._state()
        most = policy.bid(state, self._offered, self._active) * won
        # The caller's own product of a bid and a fraction may have been rounded up.
        allowed = torch.where(won < 1, most * (1 + 2 * torch.finfo(paid.dtype).eps), most)
        amounts.refuse(paid > allowed, "payment", paid, "it must not be above the bid times the allocation")
        self._campaigns().check_range("payment", paid)
        self._keep(policy.settle(state, self._offered, won.double(), torch.minimum(paid.double(), most), self._active))

    def reset(self, mask: Amounts | None = None) -> None:
        """Starts the campaigns in `mask` afresh, or all of them."""
        chosen = amounts.read_mask("mask", True if mask is None else mask, self.ros.shape, self.ros.device)
        active = None if self._active is None else self._active & ~chosen
        offered, state = self._offered, self._state()
        self._keep({name: state[name].masked_fill(chosen, first) for name, first in self._first_state.items()})
        # The other campaigns may still settle their bids.
        if mask is not None:
            self._offered, self._active = offered, active

    def replay(
        self,
        values: Amounts,
        rival_bids: Amounts,
        active: Amounts | None = None,
        *,
        smoothing: float | None = None,
        time_limit: float | None = None,
    ) -> Replay:
        """What would happen in these second-price auctions, (..., rounds), from the present state. It stays as it is.

        With `smoothing`, an amount of money, the allocation is sigmoid((bid - rival bid) / smoothing), and the bids,
        allocations, payments and totals are differentiable in the log through every round.
        """
        return self._replay(values, rival_bids, active, smoothing, time_limit)[0]

    def fit(
        self, values: Amounts, rival_bids: Amounts, active: Amounts | None = None, *, time_limit: float | None = None
    ) -> Replay:
        """Replays the auctions and keeps the outcome, as if each had been bid on and settled.

        Returns:
            The bids, allocations and payments, with the value won and the hindsight optimum as its bound.

        Raises:
            InputError: If an amount is negative or not finite, or the log is longer than what is left of the horizon.
        """
        result, state = self._replay(values, rival_bids, active, None, time_limit)
        self._keep({name: amounts.fitted("The log's batch", part, self.ros.shape) for name, part in state.items()})
        return result

    def arguments(self) -> dict[str, Any]:
        names = ("horizon", "ros", "budget", "method", "max_amount")
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return f"campaigns={self.ros.numel()}, method={self.method!r}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A parent's .float() or .half() must not round the accounts.
        def keeping_dtype(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(keeping_dtype, recurse)

    @property
    def _first_state(self) -> dict[str, float]:
        return ACCOUNTS | POLICIES[self.method].memory

    def _campaigns(self) -> Campaigns:
        return Campaigns(self.method, self.horizon, self.ros, self.budget, self.max_amount)

    def _policy(self) -> Policy:
        return self._campaigns().policy(TENSORS, self.ros.shape)

    def _state(self) -> Accounts:
        return {name: self._buffers[name] for name in self._first_state}

    def _keep(self, state: Accounts) -> None:
        # Copies that a later training step can use, even if this runs in inference mode.
        with torch.inference_mode(False):
            self._buffers.update({name: part.detach().clone() for name, part in state.items()})
        self._offered = self._active = None

    def _replay(
        self,
        values: Amounts,
        rival_bids: Amounts,
        active: Amounts | None,
        smoothing: float | None,
        time_limit: float | None,
    ) -> tuple[Replay, Accounts]:
        budget = Budget(Limits(0.0, None, time_limit))
        smoothing = None if smoothing is None else checks.real_number("smoothing", smoothing)
        log = read_auctions(self._campaigns(), self.rounds, values, rival_bids, active)
        return replay(self._campaigns(), self._state(), *log, smoothing, budget)
