"""The stochastic knapsack: the default against plain cuts, and the experiments of chapter 4 of Li's thesis."""

import math
from functools import partial
from statistics import mean

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import milp

from benchmarks.harness import Bench
from torchopt_lab import Result, Status
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.modules import StochasticKnapsack

PENALTY = 4.0
TABLE_4_3 = {
    # (scenarios, items): seconds of exact cuts, seconds of stochastic cuts, and the latter's share of the optimum
    (10**3, 10): (0.33, 0.24, 99.7),
    (10**4, 10): (0.89, 0.27, 99.9),
    (10**5, 10): (3.6, 0.35, 100),
    (10**6, 10): (61.3, 0.97, 100),
    (10**3, 20): (0.42, 0.25, 99.9),
    (10**4, 20): (1.1, 0.39, 99.9),
    (10**5, 20): (9.3, 0.46, 100),
    (10**6, 20): (124, 1.7, 100),
    (10**3, 50): (1.3, 1.0, 100),
    (10**4, 50): (5.3, 1.1, 100),
    (10**5, 50): (51.8, 2.5, 100),
    (10**6, 50): (706, 6.9, 100),
}
PUBLISHED_REFORMULATION = {10: 7.0, 20: 8.5, 50: 6.1}


def solve(instance: tuple, capacity: float, method: str, **options) -> Result:
    return StochasticKnapsack(capacity, PENALTY, method=method, **options).solve(*instance)


def describe(result: Result) -> str:
    status = Status(int(result.status)).name
    return f"{status}, objective {result.objective:.4f}, gap {result.gap:.1e}, {result.iterations} rounds"


def load_solver() -> None:
    solve(published_instance(10, 3), 50, "exact")


def million(bench: Bench, capacity: float) -> None:
    load_solver()
    instance = published_instance(10**6, 50)
    bench.compare({name: partial(solve, instance, capacity, name) for name in ("auto", "exact")}, describe)


def other_instances(bench: Bench) -> None:
    load_solver()
    for seed in range(1, 5):
        instance = published_instance(10**6, 50, seed)
        for capacity in (50, 500):
            result = solve(instance, capacity, "auto", time_limit=20)
            bench.say(f"seed {seed}, capacity {capacity:3}: {result.seconds:6.2f} s  {describe(result)}")


def share_of_optimum(found: Result, best: Result) -> float:
    return 100 * float(found.objective / best.objective) if best.objective else 100.0 * (float(found.objective) == 0)


def table(bench: Bench) -> None:
    load_solver()
    bench.say("Means over one instance for each repeat; the thesis's figures are in brackets.")
    for (count, items), published in TABLE_4_3.items():
        runs = []
        for seed in range(bench.repeats):
            instance = published_instance(count, items, seed)
            exact, sampled = (solve(instance, max(items, 20), name, seed=seed) for name in ("exact", "stochastic"))
            runs.append((exact.seconds, sampled.seconds, share_of_optimum(sampled, exact)))
        ours = [mean(column) for column in zip(*runs, strict=True)]
        bench.say(
            f"N {count:9,}, k {items}: exact {ours[0]:6.2f} s ({published[0]}), "
            f"stochastic {ours[1]:5.2f} s ({published[1]}) at {ours[2]:.1f}% ({published[2]}%)"
        )


def reformulated(rewards: torch.Tensor, scenarios: torch.Tensor, capacity: float) -> float:
    count, items = scenarios.shape
    found = milp(
        np.r_[-rewards.numpy(), np.full(count, PENALTY / count)],
        integrality=np.arange(items + count) < items,
        bounds=(0, np.r_[np.ones(items), np.full(count, np.inf)]),
        constraints=(sparse.hstack([sparse.csr_array(scenarios.numpy()), -sparse.eye(count)]), -np.inf, capacity),
        options={"time_limit": 60},
    )
    return -found.fun


def reformulation(bench: Bench) -> None:
    for items, published in PUBLISHED_REFORMULATION.items():
        contender = partial(reformulated, *published_instance(1000, items), max(items, 20))
        bench.compare({f"N 1,000, k {items} (thesis {published} s)": contender}, "objective {:.4f}".format)


def sample_sizes(bench: Bench) -> None:
    bench.say("Share of the optimum, k = 50. The thesis: at least 99.5% at 10 ln N, and 99.99% at 10 sqrt N.")
    for count in (10**3, 10**4, 10**5):
        sizes = {"10 ln N": 10 * math.log(count), "sqrt N": count**0.5, "10 sqrt N": 10 * count**0.5}
        shares = {name: [] for name in sizes}
        for seed in range(bench.repeats):
            instance = published_instance(count, 50, seed)
            best = solve(instance, 50, "hybrid")
            for name, size in sizes.items():
                found = solve(instance, 50, "stochastic", sample_size=math.ceil(size), seed=seed)
                shares[name].append(share_of_optimum(found, best))
        bench.say(f"N {count:7,}: " + ", ".join(f"{name} {mean(found):.2f}%" for name, found in shares.items()))


def small_batches(bench: Bench) -> None:
    load_solver()
    for items in (10, 15, 20):
        batch = [
            torch.stack(parts)
            for parts in zip(*(published_instance(100, items, seed) for seed in range(32)), strict=True)
        ]
        contender = partial(solve, batch, 10 * items, "auto")
        bench.compare({f"{items} items": contender}, lambda result: f"{(result.status == Status.OPTIMAL).sum()} proved")


WORKLOADS = {
    "target: 1,000,000 scenarios, 50 items, low capacity 50": partial(million, capacity=50),
    "target: 1,000,000 scenarios, 50 items, high capacity 500": partial(million, capacity=500),
    "other instances of that size": other_instances,
    "small batches: 32 problems of 100 scenarios": small_batches,
    "thesis Table 4.3, cuts": table,
    "thesis Table 4.3, linear reformulation on HiGHS": reformulation,
    "thesis Figure 4-2, sample size": sample_sizes,
}
