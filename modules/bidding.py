"""Bidding in repeated auctions under return-on-spend and budget limits."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchopt_lab.bidding import amounts
from torchopt_lab.bidding.arithmetic import TENSORS
from torchopt_lab.bidding.policy import ACCOUNTS, Policy, State
from torchopt_lab.bidding.published import ApproximateBudget
from torchopt_lab.bidding.replay import POLICIES, Campaigns, Replay, replay
from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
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

    def __init__(
        self,
        horizon: Any,
        ros: Any = 1.0,
        budget: Any = None,
        *,
        campaigns: int | None = None,
        method: str = "pacer",
        max_amount: float = 1.0,
    ) -> None:
        super().__init__()
        self.method = checks.one_of("method", method, POLICIES)
        self.max_amount = checks.real_number("max_amount", max_amount)
        device = next((term.device for term in (horizon, ros, budget) if isinstance(term, Tensor)), None)
        horizon = amounts.read("horizon", horizon, device).double()
        amounts.refuse((horizon < 1) | (horizon.frac() != 0), "horizon", horizon, "it must be a whole number from 1")
        ros, budget = amounts.read_limits(ros, budget, device)
        checks.same_device(horizon=horizon, ros=ros, budget=budget)
        if issubclass(POLICIES[method], ApproximateBudget):
            amounts.refuse(budget.isinf(), "budget", budget, f"method={method!r} needs a finite one")
        elif method != "pacer":
            amounts.refuse(budget.isfinite(), "budget", budget, f"{method!r} keeps none. Use '{method}-budget'")
        counted = (
            None if campaigns is None else ros.new_zeros(()).expand(checks.whole_number("campaigns", campaigns, 1))
        )
        shape = batch_shape(horizon=(horizon, 0), ros=(ros, 0), budget=(budget, 0), campaigns=(counted, 0))
        checks.check_memory(f"Bidding for {shape.numel():,} campaigns", 400 * shape.numel(), "Use fewer at a time.")
        for name, term in (("horizon", horizon), ("ros", ros), ("budget", budget)):
            self.register_buffer(name, term.detach().expand(shape).clone())
        for name, first in self._first_state.items():
            self.register_buffer(name, ros.new_full(shape, first))
        for name in ("_offered", "_active"):
            self.register_buffer(name, None, persistent=False)

    @property
    def remaining_budget(self) -> Tensor:
        return self.budget - self.spend

    def forward(self, values: Any, active: Any = None) -> Tensor:
        """The same as `bid`."""
        return self.bid(values, active)

    def bid(self, values: Any, active: Any = None) -> Tensor:
        """The bids in the values' dtype. Campaigns that are not `active` sit the round out.

        It changes no account, so it may be called again; `update` settles the latest call.
        """
        given = amounts.read("values", values, self.ros.device)
        checks.same_device(values=given, bidder=self.ros)
        offered, taking_part = amounts.fitted("values", given.double(), self.ros.shape), self.rounds < self.horizon
        if active is not None:
            taking_part = taking_part & amounts.read_mask("active", active, self.ros.shape, self.ros.device)
        self._check_range("values / ros", offered / self.ros)
        self._offered, self._active = offered.detach().clone(), taking_part
        return amounts.rounded_down(self._policy().bid(self._state(), offered, taking_part), given.dtype)

    def update(self, allocation: Any, payment: Any) -> None:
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
        self._check_range("payment", paid)
        self._keep(policy.settle(state, self._offered, won.double(), torch.minimum(paid.double(), most), self._active))

    def reset(self, mask: Any = None) -> None:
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
        values: Any,
        rival_bids: Any,
        active: Any = None,
        *,
        smoothing: float | None = None,
        time_limit: float | None = None,
    ) -> Replay:
        """What would happen in these second-price auctions, (..., rounds), from the present state. It stays as it is.

        With `smoothing`, an amount of money, the allocation is sigmoid((bid - rival bid) / smoothing), and the bids,
        allocations, payments and totals are differentiable in the log through every round.
        """
        return self._replay(values, rival_bids, active, smoothing, time_limit)[0]

    def fit(self, values: Any, rival_bids: Any, active: Any = None, *, time_limit: float | None = None) -> Replay:
        """Replays the auctions and keeps the outcome, as if each had been bid on and settled."""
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

    def _state(self) -> State:
        return {name: self._buffers[name] for name in self._first_state}

    def _keep(self, state: State) -> None:
        # Copies that a later training step can use, even if this runs in inference mode.
        with torch.inference_mode(False):
            self._buffers.update({name: part.detach().clone() for name, part in state.items()})
        self._offered = self._active = None

    def _check_range(self, name: str, found: Tensor) -> None:
        if self.method != "pacer":
            rule = f"method={self.method!r} needs it to be at most max_amount={self.max_amount:g}. Raise max_amount"
            amounts.refuse(found > self.max_amount, name, found, rule)

    def _replay(
        self, values: Any, rival_bids: Any, active: Any, smoothing: float | None, time_limit: float | None
    ) -> tuple[Replay, State]:
        budget = Budget(Limits(0.0, None, time_limit))
        smoothing = None if smoothing is None else checks.real_number("smoothing", smoothing)
        values, rivals = amounts.read_log(values, rival_bids, self.ros.device)
        checks.same_device(values=values, bidder=self.ros)
        shape = torch.Size([*batch_shape(values=(values, 1), campaigns=(self.ros, 0)), values.shape[-1]])
        checks.check_memory("This replay", 200 * shape.numel(), "Replay fewer campaigns at a time.")
        mask = amounts.read_mask("active", True if active is None else active, shape, values.device)
        if (needed := int(mask.sum(-1).max())) > (left := int((self.horizon - self.rounds).max())):
            raise InputError(
                f"The log has {needed:,} rounds along its last dimension, but only {left:,} of the horizon are left. "
                "Raise horizon, or call reset()."
            )
        self._check_range("values / ros", values / self.ros[..., None])
        self._check_range("rival_bids", rivals)
        return replay(
            self._campaigns(), self._state(), values.expand(shape), rivals.expand(shape), mask, smoothing, budget
        )
