"""What ten times the input costs, for each family. Each size runs in a process of its own (Linux)."""

import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.harness import Bench, in_fresh_process
from torchopt_lab import modules
from torchopt_lab.cutting import Domain
from torchopt_lab.datasets.chains import chain
from torchopt_lab.datasets.features import planted_features
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.datasets.matrices import planted as planted_ratings
from torchopt_lab.datasets.regressions import planted
from torchopt_lab.epidemic import Compartments, Parameters
from torchopt_lab.maxcut import cut_matrix
from torchopt_lab.optim import INGD
from torchopt_lab.vaccine import Outlook, Places

Solve = Callable[[], Any]


def normal(*shape: int, seed: int = 0) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def completion(size: int) -> Solve:
    data = planted_ratings(size, 1000, 10, 0.95, noise=0.1)
    return lambda: modules.MatrixCompletion(1000).fit(data.observed())


def interpretable(size: int) -> Solve:
    data = planted_features(size, 1000, 50, 5, 0.95)[0]
    return lambda: modules.InterpretableCompletion(data.features, 5, 0.1).fit(data.observed())


def sparse_regression(size: int) -> Solve:
    return partial(modules.SparseRegression(10).solve, *planted(size, 100, 10)[:2])


def svm(size: int) -> Solve:
    X, y, _ = planted(size, 20, 10, noise=3.0)
    return partial(modules.SVM().solve, X, y > 0)


def knapsack(size: int) -> Solve:
    return partial(modules.StochasticKnapsack(50, 4).solve, *published_instance(size, 50))


def engine(size: int) -> Solve:
    domain = Domain(integer=8, A_ub=np.ones((1, 8)), b_ub=[3])
    return partial(modules.CuttingPlanes(lambda z, _, X: (X @ z - X[:, 0] - 1).square(), domain).solve, normal(size, 8))


def ellipsoid(size: int) -> Solve:
    return partial(modules.CoveringEllipsoid().solve, normal(size, 20))


def lewis(size: int) -> Solve:
    return partial(modules.LewisWeights(3).solve, normal(size, 20))


def least_absolute(size: int) -> Solve:
    X = normal(size, 10)
    return partial(modules.LpRegression(1).solve, X, X.sum(1) + normal(size, seed=1))


def nnls(size: int) -> Solve:
    A = normal(size, 50).abs()
    return partial(modules.NNLS().solve, A, A[:, ::2].sum(1) + normal(size, seed=1))


def sdp(size: int) -> Solve:
    C, A = normal(size, 20, 20), normal(size, 10, 20, 20, seed=1)
    A[:, 0] = torch.eye(20)
    return partial(modules.SDP().solve, C + C.mT, A + A.mT, 2 * A.diagonal(0, -2, -1).mean(-1))


def maxcut(size: int) -> Solve:
    edges = np.random.default_rng(0).integers(size, size=(2, 5 * size))
    return partial(modules.MaxCutSDP(tol=1e-3).solve, cut_matrix(edges, np.ones(5 * size), size))


def nonsmooth(size: int) -> Solve:
    X, y = normal(size, 10), normal(size, seed=1)

    def solve() -> Any:
        weight = torch.zeros(10, dtype=torch.float64, requires_grad=True)
        optimizer = INGD([weight])

        def closure() -> torch.Tensor:
            (loss := (X @ weight - y).abs().mean()).backward()
            return loss

        while not optimizer.finished:
            optimizer.step(closure)
        return optimizer.certificate

    return solve


def decomposable(size: int) -> Solve:
    terms, parameters = chain(size)
    return partial(modules.DecomposableMinimizer(terms, (-3.0, 3.0)).solve, *parameters)


def bidding(size: int) -> Solve:
    return partial(modules.RoSBidder(size, 1.0, 0.05 * size).replay, *normal(2, size).sigmoid())


def epidemic(size: int) -> Solve:
    rates = Parameters(alpha=0.6 + 0.05 * normal(size), t0=25, k=15)
    course = modules.DELPHI()(rates, Compartments(S=5e6, E=4000, I=1500), days=60)
    return partial(modules.DELPHI().fit, course.cases.round(), course.deaths.round(), population=5e6)


def vaccine(size: int) -> Solve:
    def places(count: int, seed: int) -> Places:
        region, spread = torch.arange(count) % size, normal(3, count, seed=seed)
        return Places(region, 45 + spread[0], region + spread[1] / 3, 1e5 * spread[2].exp())

    rates, people = Parameters(alpha=0.55 + 0.05 * normal(size), t0=30, k=50), Compartments(S=2e6, E=9000, I=4000)
    outlook = Outlook.from_delphi(rates, people, today=0, days=60, ages=[[0.8, 0.2]] * size, fatality=[0.002, 0.06])
    model = modules.VaccineAllocation(sites=2 * size, supply=6000 * size)
    return partial(model.plan, outlook, places(8 * size, 1), places(40 * size, 2))


FAMILIES: dict[str, tuple[Callable[[int], Solve], int, str]] = {
    "completion": (completion, 30_000, "rows of 50 entries"),
    "interpretable completion": (interpretable, 30_000, "rows of 50 entries"),
    "sparse regression": (sparse_regression, 100_000, "rows of 100"),
    "SVM": (svm, 100_000, "rows of 20"),
    "knapsack": (knapsack, 100_000, "scenarios of 50 items"),
    "cutting planes": (engine, 300_000, "rows of 8"),
    "ellipsoid": (ellipsoid, 200_000, "points of 20"),
    "Lewis weights": (lewis, 100_000, "rows of 20"),
    "l_1 regression": (least_absolute, 100_000, "rows of 10"),
    "NNLS": (nnls, 100_000, "rows of 50"),
    "SDP": (sdp, 64, "problems of order 20"),
    "MaxCut": (maxcut, 2000, "vertices"),
    "INGD": (nonsmooth, 10_000, "rows of 10"),
    "decomposable": (decomposable, 5000, "terms"),
    "bidding": (bidding, 30_000, "rounds"),
    "DELPHI": (epidemic, 50, "regions"),
    "vaccine": (vaccine, 5, "regions"),
}


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _cost(name: str, factor: int, repeats: int) -> tuple[float, float]:
    """The median seconds, and the most memory held beyond the data."""
    build, size, _ = FAMILIES[name]
    build(max(size // 20, 2))()  # Loads what is imported lazily.
    solve, times = build(size * factor), []
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before = _megabytes("VmRSS")
    while len(times) < repeats and sum(times) < 5:
        started = time.perf_counter()
        solve()
        times.append(time.perf_counter() - started)
    return float(np.median(times)), _megabytes("VmHWM") - before


def tenfold(bench: Bench, name: str) -> None:
    (seconds, memory), (more_seconds, more_memory) = (
        in_fresh_process(_cost, name, factor, bench.repeats)[0] for factor in (1, 10)
    )
    bench.say(
        f"from {FAMILIES[name][1]:,} {FAMILIES[name][2]}: {seconds:.3f} s to {more_seconds:.3f} s "
        f"({more_seconds / seconds:.1f}x); {memory:.0f} MB to {more_memory:.0f} MB beyond the data"
    )


WORKLOADS = {name: partial(tenfold, name=name) for name in FAMILIES}
