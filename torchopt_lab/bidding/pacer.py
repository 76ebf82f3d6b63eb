"""The default policy: dual pacing, with each bid capped so that no outcome can break either limit."""

import math
from typing import ClassVar

from torchopt_lab.bidding.arithmetic import Amount, Arithmetic
from torchopt_lab.bidding.policy import Accounts, Policy

# Keeps rounding, here or in the user's own sums, from taking a limit below zero.
_MARGIN = 1e-12
"""Of each limit, held back so that rounding in the accounts cannot break it."""
_WIDEST = 14.0
"""The dual stays within a factor of about a million of 1, so that it can come back."""
_TINY = 1e-70
"""A floor that keeps squares and quotients of amounts within float64."""
_LEAD = 0.15
"""How far ahead of an even pace the spending starts. Money left at the end is worth nothing, and prices may rise."""


class Pacer(Policy):
    """Bids min(worth * min(1 + 1/lambda, pace), worth + slack, budget left).

    A payment is at most the bid times the allocation, so the last two caps keep the limits on any sequence.
    """

    memory: ClassVar[dict[str, float]] = dict.fromkeys(
        ("log_pace", "worth_sum", "gain_squares", "payment_squares"), 0.0
    ) | {"log_dual": math.log(3)}

    def __init__(self, ops: Arithmetic, horizon: Amount, ros: Amount, budget: Amount, max_amount: float) -> None:
        super().__init__(ops, horizon, ros, budget, max_amount)
        self._limited = (budget > 0) & (budget < math.inf)
        self._paced_budget = ops.where(self._limited, budget, 1.0)
        self._usable_budget, self._root_horizon = budget * (1 - _MARGIN), ops.sqrt(horizon)
        # A bid that can be won a few times without harm.
        self._opening = budget * ops.clip(3 / horizon, 1 / 200, 1.0)

    def offer(self, state: Accounts, worth: Amount) -> Amount:
        ops = self.ops
        paced = worth * ops.minimum(1 + ops.exp(-state["log_dual"]), ops.exp(state["log_pace"]))
        wanted = ops.where(state["worth_sum"] > 0, paced, self._opening)
        # The sums of value and spend round in proportion to their size, however little slack is left.
        covered = (worth + state["slack"] - _MARGIN * state["spend"]) * (1 - _MARGIN)
        safe = ops.minimum(covered, self._usable_budget - state["spend"])
        return ops.minimum(wanted, ops.clip(safe, 0.0, math.inf))

    def learn(self, state: Accounts, worth: Amount, gain: Amount, payment: Amount) -> Accounts:
        ops, seen, left = self.ops, state["rounds"] + 1, self.rounds_left(state)
        new = {
            "worth_sum": state["worth_sum"] + worth,
            "gain_squares": state["gain_squares"] + gain * gain,
            "payment_squares": state["payment_squares"] + payment * payment,
        }
        # Until something has had a value, there is no unit to measure a step in.
        started = new["worth_sum"] > 0
        typical = ops.clip(new["worth_sum"] / seen, _TINY, math.inf)
        noise = ops.sqrt((new["gain_squares"] + typical * typical) / seen)
        # The dual aims at a reserve of slack, which lets the bids stay above their worth after bad luck.
        surplus = gain + (state["slack"] - noise * ops.sqrt(left)) / left
        step = started * ops.clip(surplus / (noise * self._root_horizon), -1.0, 1.0)
        new["log_dual"] = ops.clip(state["log_dual"] - step, -_WIDEST, _WIDEST)
        ceiling = ops.log(1 + ops.exp(-new["log_dual"])) + 0.5
        log_pace = self._next_pace(state, typical, payment, left)
        new["log_pace"] = ops.where(self._limited, ops.minimum(log_pace, ceiling), ceiling)
        return new

    def _next_pace(self, state: Accounts, typical: Amount, payment: Amount, left: Amount) -> Amount:
        """It starts no higher than the opening bid, and moves by steps that at first shrink like 1/t.

        A bid that is too low loses a few auctions, while one that is too high can cost much of a small budget.
        """
        ops, budget = self.ops, self._paced_budget
        per_round = budget / self.horizon
        prior = ops.clip(ops.minimum(typical, self._opening), _TINY, math.inf)
        log_pace = ops.where(state["worth_sum"] > 0, state["log_pace"], ops.log(prior / typical))
        price = (state["payment_squares"] + payment * payment + prior * prior) / (state["spend"] + payment + prior)
        rate = 0.2 / ops.sqrt(budget * price) + 0.7 / (price + per_round * (state["rounds"] + 1))
        planned = (budget - state["spend"]) * (1 / left + _LEAD / self.horizon)
        return log_pace + ops.clip(rate * (planned - payment), -1.0, 1.0)
