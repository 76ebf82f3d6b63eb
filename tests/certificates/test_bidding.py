"""The pacer's limits and the hindsight optimum, judged in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
import torch

from tests.certificates.hostile import check_maximum, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.bidding import hindsight_optimum
from torchopt_lab.modules import RoSBidder

EPS = Fraction(2) ** -52


def hostile_log(seed, rounds):
    generator = np.random.default_rng(seed)
    values, rivals = abs(hostile_matrix(generator, 2, rounds))
    ros = float(generator.choice([1, 3, 10 ** generator.uniform(-4, 4)]))
    # Some prices lie within a rounding, or a little more, of breaking even.
    close = generator.random(rounds) < generator.choice([0, 0.5, 1])
    rivals = np.where(close, values * (1 + 10 ** generator.uniform(-17, -1) * generator.normal(size=rounds)), rivals)
    budget = None if generator.random() < 0.4 else rivals.sum() / ros * 10 ** generator.uniform(-6, 0.3)
    return *in_some_precision(seed, values, rivals / ros), ros, budget


def fractions(tensor):
    return np.array([Fraction(amount) for amount in tensor.tolist()])


def assert_limits_held(gains, payments, ros, budget):
    assert ((gains - Fraction(ros) * payments).cumsum() >= 0).all(), "the return on spend was broken"
    assert budget is None or payments.sum() <= Fraction(budget), "the budget was broken"


def optimum(values, prices, ros, budget):
    slack, left, total = 0, sum(prices) if budget is None else Fraction(budget), 0
    for value, price in sorted(
        (pair for pair in zip(values, prices, strict=True) if pair[0]), key=lambda p: p[1] / p[0]
    ):
        loss = ros * price - value
        share = min(1, left / price if price else 1, slack / loss if loss > 0 else 1)
        slack, left, total = slack - share * loss, left - share * price, total + share * value
    return total


def test_hindsight_optimum(seed):
    values, rivals, ros, budget = hostile_log(seed, 12)
    result = hindsight_optimum(values, rivals, ros, budget)
    values, prices, shares, ros = fractions(values), fractions(rivals), fractions(result.solution), Fraction(ros)
    value, spend = values @ shares, prices @ shares
    assert shares.min() >= 0 and shares.max() <= 1 and result.ros_dual >= 0 and result.budget_dual >= 0
    assert ros * spend <= value * (1 + 16 * EPS) and (budget is None or spend <= Fraction(budget) * (1 + 16 * EPS))
    # Near breaking even, the one rounding of value / ros moves the optimum by far more than a rounding.
    best = optimum(values, prices, ros * (1 + EPS), budget)
    check_maximum(result, float(value), float(best), 1e-9, float(16 * EPS * value))
    assert result.status == Status.OPTIMAL


@pytest.mark.parametrize("rounds", [3, 200])
def test_a_replay_keeps_the_limits_and_stays_below_its_bound(seed, rounds):
    values, rivals, ros, budget = hostile_log(seed, rounds)
    result = RoSBidder(rounds, ros, budget).replay(values, rivals)
    won = (result.solution.bids > rivals).numpy()
    assert result.solution.bids.isfinite().all()
    assert_limits_held(fractions(values) * won, fractions(rivals) * won, ros, budget)
    assert result.objective <= result.bound * (1 + 1e-13)


def test_the_limits_hold_when_wins_cost_the_whole_bid(seed):
    values, _, ros, budget = hostile_log(seed, 25)
    shares = torch.from_numpy(np.random.default_rng(seed).choice([0, 0.5, 1, 1, 1], 25))
    bidder, payments = RoSBidder(25, ros, budget), []
    for value, share in zip(values, shares, strict=True):
        payments.append(bidder.bid(value) * share)
        bidder.update(share, payments[-1])
        assert bidder.value >= ros * bidder.spend and bidder.remaining_budget >= 0
    assert_limits_held(fractions(values * shares), fractions(torch.stack(payments)), ros, budget)
