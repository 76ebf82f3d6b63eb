"""What every bidding policy shares: the campaigns' terms, and the accounts."""

import math
from typing import ClassVar

from torchopt_lab.bidding.arithmetic import Amount, Arithmetic

Accounts = dict[str, Amount]
ACCOUNTS = {"rounds": 0.0, "value": 0.0, "spend": 0.0, "slack": 0.0, "lowest_slack": math.inf}


class Policy:
    """A value divided by the target return is its `worth`: the most that it can cost without using up any slack."""

    memory: ClassVar[dict[str, float]]
    """The policy's own entries of the state, and their first values."""

    def __init__(self, ops: Arithmetic, horizon: Amount, ros: Amount, budget: Amount, max_amount: float) -> None:
        self.ops, self.horizon, self.ros, self.budget, self.max_amount = ops, horizon, ros, budget, max_amount

    def offer(self, state: Accounts, worth: Amount) -> Amount:
        raise NotImplementedError

    def learn(self, state: Accounts, worth: Amount, gain: Amount, payment: Amount) -> Accounts:
        """The new memory, from the state before the round. `gain` is the round's change of the slack."""
        raise NotImplementedError

    def bid(self, state: Accounts, value: Amount, active: Amount | None) -> Amount:
        """`active` is None if all campaigns take part."""
        bid = self.offer(state, value / self.ros)
        return bid if active is None else self.ops.where(active, bid, 0.0)

    def settle(
        self, state: Accounts, value: Amount, allocation: Amount, payment: Amount, active: Amount | None
    ) -> Accounts:
        worth = value / self.ros
        gain = worth * allocation - payment
        new = self.learn(state, worth, gain, payment)
        new["rounds"], new["spend"] = state["rounds"] + 1, state["spend"] + payment
        new["value"], new["slack"] = state["value"] + value * allocation, state["slack"] + gain
        new["lowest_slack"] = self.ops.minimum(state["lowest_slack"], new["slack"])
        return new if active is None else {name: self.ops.where(active, new[name], state[name]) for name in new}

    def rounds_left(self, state: Accounts) -> Amount:
        """This one included, and at least 1 so that a campaign that has ended divides by nothing smaller."""
        return self.ops.clip(self.horizon - state["rounds"], 1.0, math.inf)
