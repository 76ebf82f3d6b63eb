"""Playing a policy through logged second-price auctions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt_lab.bidding import arithmetic
from torchopt_lab.bidding.arithmetic import Amount
from torchopt_lab.bidding.gradient import smooth_auction
from torchopt_lab.bidding.hindsight import best_purchase
from torchopt_lab.bidding.policy import Accounts
from torchopt_lab.bidding.problem import Campaigns, second_price
from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.launches import HOST, by_device, moved_together
from torchopt_lab.core.loop import Budget, Measure, run
from torchopt_lab.core.result import Result, Status, status_where

_ROUNDS_PER_STEP = 500
"""Between looks at the time limit."""
_MOST_ON_HOST = 4096
"""For up to so many campaigns, an operation of a hard replay takes the host less time than a launch."""
_AUCTIONS_IN_CACHE = 2**17
"""The hindsight optimum is found for about so many at once: 1 MB for each of its arrays."""
_AUCTIONS_ON_DEVICE = 2**22
"""The same on a GPU: 32 MB for each."""


class Auctions(NamedTuple):
    """What was bid, the share that was won and what it cost in each auction. Each is (..., rounds)."""

    bids: Tensor
    allocations: Tensor
    payments: Tensor


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Replay(Result[Auctions]):
    """A policy's play through a log of auctions. `objective` is the value won, and `bound` its hindsight optimum."""

    spend: Tensor
    share: Tensor
    """objective / bound. Above 1 only if a limit was broken."""
    slack: Tensor
    """value / ros - spend at the end. The return on spend holds where it is not negative."""
    lowest_slack: Tensor
    remaining_budget: Tensor
    rounds: int
    """Fewer than the log's only at a time limit or Ctrl-C."""


class _Progress(NamedTuple):
    state: Accounts
    played: list[Tensor]
    """For each step, (rounds, 3, ...): the bids, allocations and payments."""
    rounds: int


class _Player:
    def __init__(
        self,
        campaigns: Campaigns,
        start: Accounts,
        values: Tensor,
        rivals: Tensor,
        active: Tensor,
        smoothing: float | None,
    ) -> None:
        self._shape, self._length = values.shape[:-1], values.shape[-1]
        hard = smoothing is None
        self._ops = arithmetic.cheapest(values.device, self._shape.numel()) if hard else arithmetic.TENSORS
        self._auction: Callable[..., tuple[Amount, Amount]] = (
            second_price if smoothing is None else partial(smooth_auction, smoothing=smoothing)
        )
        self._policy, self._start = campaigns.policy(self._ops, self._shape), start
        self._log = [part.movedim(-1, 0) for part in (values, rivals, active)]

    def start(self) -> _Progress:
        state = {name: self._ops.take(part.expand(self._shape), self._shape) for name, part in self._start.items()}
        return _Progress(state, [], 0)

    def step(self, progress: _Progress, budget: Budget) -> _Progress:
        state, played, done = progress
        log = [part[done : done + _ROUNDS_PER_STEP] for part in self._log]
        values, rivals, masks = (self._ops.take(part, self._shape) for part in log)
        policy, outcomes = self._policy, []
        for value, rival, active in zip(values, rivals, [None] * len(values) if log[2].all() else masks, strict=True):
            bid = policy.bid(state, value, active)
            allocation, payment = self._auction(bid, rival)
            allocation = allocation if active is None else allocation * active
            state = policy.settle(state, value, allocation, payment, active)
            outcomes += [bid, allocation, payment]
        return _Progress(state, [*played, self._ops.give(outcomes).view(-1, 3, *self._shape)], done + len(values))

    def measure(self, progress: _Progress) -> Measure:
        value = self.tensor(progress.state["value"]).detach()
        return Measure(value, torch.full_like(value, 1 - progress.rounds / self._length))

    def tensor(self, amount: Amount) -> Tensor:
        return self._ops.give([amount]).view(self._shape)


def replay(
    campaigns: Campaigns,
    start: Accounts,
    values: Tensor,
    rivals: Tensor,
    active: Tensor,
    smoothing: float | None,
    budget: Budget,
) -> tuple[Replay, Accounts]:
    """The result, and the state after the log. The log's tensors all have the shape (*campaigns, rounds)."""
    active = active & (active.cumsum(-1) <= (campaigns.horizon - start["rounds"])[..., None])
    given = campaigns, list(start.values()), values, rivals, active
    if smoothing is None and values.shape[:-1].numel() <= _MOST_ON_HOST:
        given = moved_together(given, HOST)
    player = _Player(given[0], dict(zip(start, given[1], strict=True)), *given[2:], smoothing)
    with torch.set_grad_enabled(smoothing is not None and torch.is_grad_enabled()):
        outcome = run(player, budget)
    accounts, steps, rounds = outcome.state
    found = list(map(player.tensor, accounts.values())), torch.cat(steps), outcome.history, outcome.finished
    amounts, played, history, finished = moved_together(found, values.device)
    state = dict(zip(accounts, amounts, strict=True))
    auctions = Auctions(*pad(played.movedim(0, -1), (0, values.shape[-1] - rounds)))
    value = (values * auctions.allocations).sum(-1)
    with torch.no_grad():
        funds = (campaigns.budget - start["spend"]).relu(), start["slack"].relu()
        bound = _bound(*(part[..., :rounds] for part in (values, rivals, active)), campaigns.ros, *funds)
        share = torch.where((bound > 0) | (value > 0), value / bound, 1.0)
    result = build_result(
        Replay,
        budget,
        history,
        solution=auctions,
        objective=value,
        bound=bound,
        gap=1 - share,
        status=status_where(finished, Status.CONVERGED, value),
        spend=auctions.payments.sum(-1),
        share=share,
        slack=state["slack"],
        lowest_slack=state["lowest_slack"].nan_to_num(posinf=0.0),
        remaining_budget=campaigns.budget - state["spend"],
        rounds=rounds,
    )
    return result, state


def _bound(values: Tensor, rivals: Tensor, active: Tensor, *limits: Tensor) -> Tensor:
    """The hindsight optimum, for a few campaigns at a time."""
    at_once = by_device(values.device, _AUCTIONS_IN_CACHE, _AUCTIONS_ON_DEVICE)
    shape, count = values.shape[:-1], max(at_once // values.shape[-1], 1)
    parts = [flat_batch(part, shape, 1) for part in (values, rivals, active)]
    parts += [flat_batch(limit, shape, 0) for limit in limits]
    pieces = zip(*(part.split(count) for part in parts), strict=True)
    optima = (best_purchase(value * mask, rival, *own) for value, rival, mask, *own in pieces)
    # Where nothing can be bought, the duals' rounding would turn a share of 1 into 0.
    return torch.cat([cast(Tensor, best.bound) * (best.objective > 0) for best in optima]).view(shape)
