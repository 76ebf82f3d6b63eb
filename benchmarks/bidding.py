"""Shares of the hindsight optimum, regret against the horizon, and the speed of replays."""

import numpy as np
import torch
from scipy.optimize import linprog

from benchmarks.harness import Bench
from torchopt_lab.bidding import hindsight_optimum
from torchopt_lab.bidding.problem import POLICIES
from torchopt_lab.cli import plots
from torchopt_lab.datasets.markets import STANDARD, TINY_BUDGETS, Market, market
from torchopt_lab.modules import RoSBidder

CAMPAIGNS, ROUNDS = 40, 10_000
# The pacer's constants were chosen on seeds 1 and 2.
SEED = 2026
PICTURE = "regret.png"


def replayed(auctions: Market, method: str = "pacer"):
    budget = auctions.budget if method == "pacer" or method.endswith("-budget") else None
    return RoSBidder(auctions.values.shape[1], budget=budget, method=method).replay(*auctions[:2])


def describe(auctions: Market, method: str = "pacer") -> str:
    result = replayed(auctions, method)
    broken = (result.lowest_slack < 0) | (result.remaining_budget < 0)
    return f"{method} {result.share.mean():.3f} ({int(broken.sum())} broke a limit)"


def standard(bench: Bench) -> None:
    for name in STANDARD:
        auctions = market(name, CAMPAIGNS, ROUNDS, SEED)
        shares = (describe(auctions, method) for method in ("pacer", "approximate-budget", "strict-budget"))
        bench.say(f"{name}: {', '.join(shares)}")


def tiny_budgets(bench: Bench) -> None:
    for name in TINY_BUDGETS:
        for rounds in (ROUNDS, 1000):
            bench.say(f"{name}, {rounds} rounds: {describe(market(name, 200, rounds, SEED))}")


def jumps(bench: Bench) -> None:
    for name in STANDARD:
        for jump in (1.5, 2.0, 0.5):
            auctions = market(name, CAMPAIGNS, ROUNDS, SEED, jump)
            halves = (part.view(CAMPAIGNS, 2, -1) for part in auctions[:2])
            apart = hindsight_optimum(*halves, budget=auctions.budget / 2).objective.sum(1)
            whole = hindsight_optimum(*auctions[:2], budget=auctions.budget).objective
            bench.say(
                f"{name}, prices times {jump}: {describe(auctions)}; each half's optimum {(apart / whole).mean():.3f}"
            )


def regret(bench: Bench) -> None:
    horizons = np.array([1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000])
    # Market B's rival bids are so often below the value that the strict policies' buffer can fill.
    budgets = {"approximate": None, "strict": None, "approximate-budget": 0.3, "strict-budget": 0.3, "pacer": 0.3}
    regrets: dict[str, list[float]] = {method: [] for method in POLICIES}
    for horizon in horizons.tolist():
        values, rivals, _ = market("B", max(30_000 // horizon, 1), horizon, SEED)
        for method, rate in budgets.items():
            result = RoSBidder(horizon, budget=rate and rate * horizon, method=method).replay(values, rivals)
            regrets[method].append((result.bound - result.objective).mean().item())
    with plots.drawing(PICTURE) as axes:
        for method, found in regrets.items():
            bench.say(f"{method:<20}" + "".join(f"{amount:10.1f}" for amount in found))
            axes.plot(horizons, found, marker="o", label=method)
        axes.plot(horizons, np.sqrt(horizons), "k--", label="√T")
        axes.plot(horizons, np.sqrt(horizons) * np.log(horizons), "k:", label="√T log T")
        axes.set_yscale("symlog", linthresh=1)
        axes.set(xscale="log", xlabel="horizon T", ylabel="regret: hindsight optimum - value")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    bench.say(f"wrote {PICTURE}")


def speed(bench: Bench) -> None:
    one, many = market("B", 1, ROUNDS, SEED), market("B", 1000, ROUNDS, SEED)
    values, rivals = one.values[0].numpy(), one.rival_bids[0].numpy()
    contenders = {
        "hindsight_optimum": lambda: hindsight_optimum(values, rivals, budget=one.budget).objective.item(),
        "HiGHS": lambda: -linprog(-values, [rivals - values, rivals], [0, one.budget], bounds=(0, 1)).fun,
    }
    bench.compare(contenders, lambda value: f"value {value:.8g}")
    replays = {"replay, 1 campaign": lambda: replayed(one), "replay, 1,000 campaigns": lambda: replayed(many)}
    bench.compare(replays, lambda result: f"share {torch.mean(result.share):.3f}")


WORKLOADS = {
    "shares in four markets": standard,
    "shares with tiny budgets": tiny_budgets,
    "shares when prices jump": jumps,
    "regret against the horizon": regret,
    "speed": speed,
}
