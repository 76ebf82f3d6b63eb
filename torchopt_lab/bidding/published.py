"""The four policies of Padmanabhan 2023, chapter 8. They measure every amount in units of `max_amount`."""

import math
from typing import ClassVar

from torchopt_lab.bidding.arithmetic import Amount
from torchopt_lab.bidding.policy import Accounts, Policy

# The dual is stored as its logarithm, and read within this range so that a bid stays finite.
_WIDEST = 40.0
"""Keeps the dual's exponential finite. At exp(40) it already has no effect on a bid's digits."""


class Approximate(Policy):
    """Mirror descent on the dual of the return on spend, which it may miss by 2 sqrt(T) log T."""

    memory: ClassVar[dict[str, float]] = {"log_dual": 0.0}

    def offer(self, state: Accounts, worth: Amount) -> Amount:
        return worth * (1 + 1 / self._dual(state))

    def learn(self, state: Accounts, worth: Amount, gain: Amount, payment: Amount) -> Accounts:
        return {"log_dual": state["log_dual"] - gain / (self.max_amount * self.ops.sqrt(self._span(state)))}

    def _dual(self, state: Accounts) -> Amount:
        return self.ops.exp(self.ops.clip(state["log_dual"], -_WIDEST, _WIDEST))

    def _span(self, state: Accounts) -> Amount:
        """The rounds that the descent has in all."""
        return self.horizon


class ApproximateBudget(Approximate):
    """Adds a dual for the budget, and stops bidding once the largest payment no longer fits."""

    memory: ClassVar[dict[str, float]] = {"log_dual": 0.0, "budget_dual": 0.0}

    def offer(self, state: Accounts, worth: Amount) -> Amount:
        dual = self._dual(state)
        return self._if_affordable(state, worth * (1 + dual) / (dual + state["budget_dual"]))

    def learn(self, state: Accounts, worth: Amount, gain: Amount, payment: Amount) -> Accounts:
        ops, span = self.ops, self._span(state)
        rate = self._allowance(state) / (self.max_amount * span)
        step = (rate - payment / self.max_amount) / ((1 + rate * rate) * ops.sqrt(span))
        dual = ops.clip(state["budget_dual"] - step, 0.0, math.inf)
        return super().learn(state, worth, gain, payment) | {"budget_dual": dual}

    def _allowance(self, state: Accounts) -> Amount:
        """The money that the descent has in all."""
        return self.budget

    def _if_affordable(self, state: Accounts, bid: Amount) -> Amount:
        return self.ops.where(self.budget - state["spend"] >= self.max_amount, bid, 0.0)


class Strict(Approximate):
    """Bids the worth until the slack covers all that the descent can lose, and then descends on the rounds left."""

    memory: ClassVar[dict[str, float]] = {"log_dual": 0.0, "buffer_rounds": 0.0, "buffer_spend": 0.0}

    def offer(self, state: Accounts, worth: Amount) -> Amount:
        return self.ops.where(self._is_buffering(state), worth, super().offer(state, worth))

    def learn(self, state: Accounts, worth: Amount, gain: Amount, payment: Amount) -> Accounts:
        buffering, learned = self._is_buffering(state), super().learn(state, worth, gain, payment)
        memory = {name: self.ops.where(buffering, state[name], amount) for name, amount in learned.items()}
        memory["buffer_rounds"] = state["buffer_rounds"] + buffering
        memory["buffer_spend"] = state["buffer_spend"] + buffering * payment
        return memory

    def _is_buffering(self, state: Accounts) -> Amount:
        needed = 2 * self.max_amount * self.ops.sqrt(self.horizon) * self.ops.log(self.horizon)
        return (state["buffer_rounds"] == state["rounds"]) & (state["slack"] <= needed)

    def _span(self, state: Accounts) -> Amount:
        return self.ops.clip(self.horizon - state["buffer_rounds"], 1.0, math.inf)


class StrictBudget(Strict, ApproximateBudget):
    """Both limits. It quits if the buffer's rounds, at the largest price, could empty the budget."""

    memory: ClassVar[dict[str, float]] = Strict.memory | ApproximateBudget.memory

    def offer(self, state: Accounts, worth: Amount) -> Amount:
        affordable = (state["buffer_rounds"] + self._is_buffering(state)) * self.max_amount < self.budget
        return self.ops.where(affordable, super().offer(state, worth), 0.0)

    def _allowance(self, state: Accounts) -> Amount:
        return self.budget - state["buffer_spend"]
