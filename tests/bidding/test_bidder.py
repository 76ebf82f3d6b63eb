import io
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from examples import train_value_model
from tests.bidding import reference
from torchopt_lab import InputError, Status, load
from torchopt_lab.bidding import hindsight_optimum
from torchopt_lab.bidding.gradient import smooth_auction
from torchopt_lab.bidding.problem import POLICIES
from torchopt_lab.datasets.markets import STANDARD, TINY_BUDGETS, market
from torchopt_lab.modules import RoSBidder

AMOUNT = st.sampled_from([0.0, 0.5, 1.0, 2.0]) | st.floats(1e-3, 10)
LOGS = st.lists(st.tuples(AMOUNT, AMOUNT), min_size=1, max_size=20).map(lambda rows: np.array(rows).T.copy())


def bidder_for(method, horizon, budget, **options):
    return RoSBidder(horizon, budget=None if method in ("approximate", "strict") else budget, method=method, **options)


def play(bidder, values, rivals):
    for value, rival in zip(values.unbind(-1), rivals.unbind(-1), strict=True):
        won = bidder.bid(value) > rival
        bidder.update(won, won * rival)


def test_shares_of_the_hindsight_optimum():
    groups = [
        (0.99, [market(name, 12, 10_000, 7) for name in STANDARD]),
        (0.95, [market(name, 12, 10_000, 7) for name in TINY_BUDGETS[:3]]),
        (0.95, [market(name, 12, 10_000, 7, jump=1.5) for name in STANDARD]),
    ]
    values, rivals, budgets = zip(*(each for _, markets in groups for each in markets), strict=True)
    result = RoSBidder(10_000, budget=torch.tensor(budgets)[:, None]).replay(torch.stack(values), torch.stack(rivals))
    assert (result.share.mean(1) >= torch.tensor([least for least, markets in groups for _ in markets])).all()
    assert (result.lowest_slack >= 0).all() and (result.remaining_budget >= 0).all() and (result.share <= 1).all()


@settings(max_examples=25)
@given(LOGS, st.floats(0.1, 10), AMOUNT, st.sampled_from([torch.float32, torch.float64]), st.sampled_from([1.0, 0.3]))
def test_limits_hold_when_each_win_costs_the_whole_bid_or_nothing(log, ros, budget, dtype, share):
    bidder = RoSBidder(log.shape[1], ros, budget)
    for value, luck in torch.from_numpy(log).T.to(dtype):
        bid = bidder.bid(value)
        bidder.update(share, bid * share * (luck > 0))
        assert bid.dtype == dtype and bidder.slack >= 0 and bidder.remaining_budget >= 0
    assert bidder.bid(1.0) == 0


@pytest.mark.parametrize(
    ("method", "plain", "budget"),
    [
        ("approximate", reference.approximate, None),
        ("strict", reference.strict, None),
        ("approximate-budget", reference.approximate, 100.0),
        ("strict-budget", reference.strict, 100.0),
        ("strict-budget", reference.strict, 2000.0),
    ],
)
def test_published_policies(method, plain, budget):
    values, rivals, _ = market("B", 1, 4000, 0)
    # Cheap at first, so that the buffer fills.
    values, rivals = 0.5 + values[0] / 2, rivals[0] * torch.linspace(0, 2, 4000).clamp(max=1)
    result = RoSBidder(4000, 2.0, budget, method=method).replay(2 * values, rivals)
    assert_close(result.solution.bids.numpy(), plain(values.numpy(), rivals.numpy(), budget))
    assert result.remaining_budget >= 0
    assert result.lowest_slack >= (0 if "strict" in method else -2 * math.sqrt(4000) * math.log(4000))


@pytest.mark.parametrize("method", POLICIES)
def test_online_batched_and_resumed_runs_agree(method):
    values, rivals, _ = market("B", 2, 30, 0)
    first, resumed, batched = (bidder_for(method, 30, [3.0, 20.0], campaigns=2) for _ in range(3))
    play(first, values[:, :11], rivals[:, :11])
    torch.save(first.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for bidder in (first, resumed):
        play(bidder, values[:, 11:], rivals[:, 11:])
    assert_close(resumed.state_dict(), first.state_dict(), rtol=0, atol=0)
    bids = batched.fit(values, rivals).solution.bids
    assert_close(batched.state_dict(), first.state_dict())
    assert_close(bidder_for(method, 30, 20.0).replay(values[1], rivals[1]).solution.bids, bids[1])


@pytest.mark.parametrize("method", POLICIES)
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_currency_changes_no_win(method, unit):
    values, rivals, budget = market("B", 1, 500, 0)
    scaled = bidder_for(method, 500, budget * unit, max_amount=unit, ros=3.0).replay(3 * unit * values, unit * rivals)
    assert_close(
        scaled.solution.allocations, bidder_for(method, 500, budget).replay(values, rivals).solution.allocations
    )


def test_idle_rounds_and_short_horizons_do_not_count():
    values, rivals, _ = market("B", 2, 40, 0)
    active = torch.arange(40) % 2 == 0
    bidder = RoSBidder([20, 8], budget=2.0)
    bids = bidder.fit(values, rivals, active).solution.bids
    alone = RoSBidder(8, budget=2.0).replay(values[1, :16:2], rivals[1, :16:2])
    assert_close(bids[1, :16:2], alone.solution.bids)
    assert not bids[:, 1::2].any() and not bids[1, 16:].any() and bidder.rounds.tolist() == [20, 8]
    bidder.reset([False, True])
    assert bidder.rounds.tolist() == [20, 0] and bidder.bid(1.0).tolist() == [0, 0.75]
    assert not bidder.bid(1.0, active=[True, False]).any()


def test_bids_and_refused_updates_change_nothing():
    bidder = RoSBidder(10, campaigns=2).half()
    before = {name: part.clone() for name, part in bidder.state_dict().items()}
    with pytest.raises(InputError, match="no bid to settle"):
        bidder.update(1, 0)
    assert_close(bidder.bid([0.5, 0.7]), bidder([0.5, 0.7]))
    for outcome, message in [
        ((1, [0.1, 0.8]), r"payment\[1\] is 0.8; it must not be above the bid"),
        ((0, 0.1), "above the bid times the allocation"),
        ((1.5, 0), "at most 1"),
        ((1, -1), "zero or more"),
        ((1, math.nan), "finite"),
        ((1, [0, 0, 0]), "shape"),
    ]:
        with pytest.raises(InputError, match=message):
            bidder.update(*outcome)
    assert_close(bidder.state_dict(), before, rtol=0, atol=0)
    assert bidder.slack.dtype == torch.float64


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: RoSBidder(0), "whole number"),
        (lambda: RoSBidder(10, ros=0), "positive"),
        (lambda: RoSBidder(10, budget=math.nan), "zero or more"),
        (lambda: RoSBidder(10, [1, 2], [1, 2, 3]), "broadcast"),
        (lambda: RoSBidder(10, campaigns=10**13), "GB"),
        (lambda: RoSBidder(10, budget=1, method="strict"), "strict-budget"),
        (lambda: RoSBidder(10, method="strict-budget"), "finite one"),
        (lambda: RoSBidder(10, method="strict").bid(2.0), "max_amount"),
        (lambda: RoSBidder(2).replay([1, 1, 1], [1, 1, 1]), "only 2 of the horizon"),
        (lambda: RoSBidder(5).replay([1, 1, 1], [1, 1]), "same rounds"),
        (lambda: RoSBidder(5).fit([[1], [1]], [1]), "campaigns="),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_a_time_limit_reports_the_rounds_played():
    values, rivals, budget = market("B", 1, 2000, 0)
    result = RoSBidder(2000, budget=budget).replay(values[0], rivals[0], time_limit=0)
    assert (
        result.status == Status.LIMIT and 0 < result.rounds < 2000 and not result.solution.bids[result.rounds :].any()
    )


@given(LOGS, st.sampled_from([0.5, 1.0, 3.0]), AMOUNT)
def test_hindsight_matches_highs_and_bounds_every_policy(log, ros, budget):
    result = hindsight_optimum(*log, ros, budget)
    assert result.status == Status.OPTIMAL
    assert result.objective.item() == pytest.approx(reference.hindsight(*log, ros, budget), abs=1e-6)
    assert result.spend <= min(budget, result.objective / ros) + 1e-12
    assert RoSBidder(log.shape[1], ros, budget).replay(*log).objective <= result.bound + 1e-12


@pytest.mark.parametrize("budget", [1.0, 100.0])
def test_hindsight_bounds_the_integer_optimum_and_has_the_duals_as_gradients(budget):
    values, rivals = (part[0].requires_grad_() for part in market("A", 1, 20, 1)[:2])
    ros, funds = (torch.tensor(number, dtype=torch.float64, requires_grad=True) for number in (0.8, budget))
    result = hindsight_optimum(values, rivals, ros, funds)
    assert reference.hindsight(values.detach().numpy(), rivals.detach().numpy(), 0.8, budget, True) <= result.bound
    assert torch.autograd.gradcheck(lambda *parts: hindsight_optimum(*parts).objective, (values, rivals, ros, funds))
    result.objective.backward()
    assert_close(funds.grad, ros * result.budget_dual)
    assert_close(values.grad, (1 + result.ros_dual) * result.solution)
    assert_close(rivals.grad, -ros * (result.ros_dual + result.budget_dual) * result.solution)


def test_the_smooth_auction_is_truthful_and_tends_to_the_hard_one():
    bids = torch.linspace(0, 2, 201, dtype=torch.float64)
    won, paid = smooth_auction(bids, torch.tensor(0.5), 0.1)
    assert bids[(0.7 * won - paid).argmax()] == pytest.approx(0.7) and (paid <= bids * won).all()
    values, rivals, _ = market("B", 2, 30, 0)
    values[:, :3] = 0
    bidder = RoSBidder(30)
    smooth = bidder.replay(values.requires_grad_(), rivals, smoothing=1e-9)
    assert_close(tuple(smooth.solution), tuple(bidder.replay(values, rivals).solution))
    assert torch.autograd.grad(smooth.objective.sum(), values)[0].isfinite().all()


def test_a_stored_bidder_still_loads():
    bidder = load(Path(__file__).parent.parent / "fixtures" / "bidder-v1.pt")
    expected = reference.paced(np.array([0.8, 0.6, 0.9]), np.array([0.01, 0.1, 0.0]), 10, 2.0, 1.0)[-1]
    assert bidder.bid(0.9).item() == pytest.approx(expected)


def test_the_example_learns():
    before, after = train_value_model.main(steps=8, rounds=25)
    assert after > before + 0.03


def test_with_no_budget_to_spend_nothing_is_missed():
    values, rival_bids = 0.01 + torch.rand(2, 40, 20, generator=torch.Generator().manual_seed(0)).double()
    result = RoSBidder(20, budget=0.0).replay(values, rival_bids)
    assert (result.bound == 0).all() and (result.share == 1).all()


def test_small_wins_after_a_huge_one_keep_the_return_in_the_users_own_sums():
    bidder = RoSBidder(100, ros=3.0)
    for value in [1e9] + [0.1] * 99:
        bidder.update(1, bidder.bid(value))
        assert bidder.value >= 3 * bidder.spend


def test_prices_a_few_roundings_above_their_values_are_bought_in_order():
    values = torch.tensor([1.0, 1.0, 1.9, 1.1], dtype=torch.float64)
    result = hindsight_optimum(values, values + 2.0**-52 * torch.tensor([-3, 2, 2, 2]))
    assert result.solution.tolist() == [1, 0, 1, 0.5] and result.status == Status.OPTIMAL


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: RoSBidder(10, campaigns=10**12),
        lambda: RoSBidder(10).replay(*torch.ones(()).expand(2, 10**11, 10)),
        lambda: hindsight_optimum(torch.ones(10**5, 1, 10), torch.ones(10**5, 10)),
        lambda: hindsight_optimum(*torch.ones(2, 10**6), ros=torch.ones(10**6)),
    ],
)
def test_logs_too_large_for_the_machine_are_refused(attempt):
    with pytest.raises(InputError, match="GB"):
        attempt()
