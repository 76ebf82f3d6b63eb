"""Each family on a device, beside its answer and its time on the CPU: `scripts/bench --device cuda`."""

import platform
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.harness import THREADS, Bench
from torchopt_lab import Observed, modules
from torchopt_lab.cutting import Domain
from torchopt_lab.datasets.chains import chain
from torchopt_lab.datasets.features import planted_features
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.datasets.markets import market
from torchopt_lab.datasets.matrices import planted
from torchopt_lab.epidemic import Compartments, Parameters
from torchopt_lab.optim import INGD
from torchopt_lab.vaccine import Outlook

_AGREES = 1e-3
"""Relative. Several solvers stop at a gap of 1e-4, and sums in another order can end them a step apart."""


class Job(NamedTuple):
    inputs: Callable[[int], tuple[Tensor, ...]]
    """From a number of rows."""
    answer: Callable[..., Any]
    """Numbers that any right answer shares, as an objective is."""


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=torch.float64)


def regression(width: int, rows: int, batch: tuple[int, ...] = ()) -> tuple[Tensor, Tensor]:
    X = normal(*batch, rows, width)
    return X, X[..., :5].sum(-1) + 2 * normal(*batch, rows)


def entries(data: Any) -> tuple[Tensor, ...]:
    observed = data.observed()
    return observed.rows, observed.cols, observed.values, data.features


def observed_from(rows: Tensor, cols: Tensor, values: Tensor) -> Observed:
    return Observed.from_coo(rows, cols, values, (int(rows.max()) + 1, int(cols.max()) + 1))


def completion(rows: Tensor, cols: Tensor, values: Tensor, _: object, **options: Any) -> Tensor:
    observed = observed_from(rows, cols, values)
    return modules.MatrixCompletion(observed.shape[1], 5, **options).to(values.device).fit(observed).objective


def interpretable(rows: Tensor, cols: Tensor, values: Tensor, features: Tensor) -> Tensor:
    return modules.InterpretableCompletion(features, 5).fit(observed_from(rows, cols, values)).objective


def integer_regression(X: Tensor, y: Tensor) -> Tensor:
    return modules.CuttingPlanes(lambda z, _, X, y: (X @ z - y) ** 2, Domain(integer=8)).solve(X, y).objective


def least_eigenvalues(square: Tensor) -> Tensor:
    identity = torch.eye(square.shape[-1]).to(square)
    return modules.SDP().solve(square + square.mT, identity[None], identity[0, :1]).objective


def deviations(X: Tensor, y: Tensor) -> Tensor:
    weight = torch.zeros_like(X[0], requires_grad=True)
    optimizer = INGD([weight])

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = (X @ weight - y).abs().mean()
        loss.backward()
        return loss

    for _ in range(30):
        optimizer.step(closure)
    return closure().detach()


def epidemics(spread: Tensor) -> Tensor:
    others = spread.new_tensor([2, 10, 0.5, 1, 10, 0.1, 0.03, 0.02])
    start = Compartments(*spread.new_tensor([1e6, 30, 20]))
    return torch.stack(modules.DELPHI()(Parameters(spread.sigmoid(), *others), start, 60))[..., -1]


def vaccines(noise: Tensor) -> Tensor:
    share = noise.sigmoid()
    people, regions = share[..., 0], share[:, 0, 0]
    rates = share[:, 0], share / 5, torch.ones_like(people[0])
    outlook = Outlook(3000 * people, 100 * people, 100 * people, regions, 20_000 + regions, *rates)
    return modules.VaccineAllocation()(outlook, share).deaths


JOBS = {
    "completion, bayes": Job(lambda n: entries(planted(n, 200, 5, 0.9, noise=0.1)), completion),
    "completion, als": Job(lambda n: entries(planted(n, 200, 5, 0.9, noise=0.1)), partial(completion, method="als")),
    "interpretable completion": Job(lambda n: entries(planted_features(n, 200, 30, 5, 0.9)[0]), interpretable),
    "a batch of completions": Job(
        lambda n: ((normal(n // 500, 30, 3) @ normal(3, 20)).masked_fill(normal(30, 20) > 0.5, torch.nan),),
        lambda X: modules.LowRankCompletion(3).solve(X).objective,
    ),
    "sparse regression": Job(partial(regression, 100), lambda *xy: modules.SparseRegression(5).solve(*xy).objective),
    "a batch of sparse regressions": Job(
        lambda n: regression(20, 100, (n // 100,)), lambda *xy: modules.SparseRegression(5).solve(*xy).objective
    ),
    "sparse logistic regression": Job(
        partial(regression, 30), lambda X, y: modules.SparseLogisticRegression(5).solve(X, y > 0).objective
    ),
    "SVM": Job(partial(regression, 54), lambda X, y: modules.SVM().solve(X, y > 0).objective),
    "a batch of SVMs": Job(
        lambda n: regression(20, 100, (n // 500,)), lambda X, y: modules.SVM().solve(X, y > 0).objective
    ),
    "knapsack": Job(
        lambda n: published_instance(n, 10), lambda *own: modules.StochasticKnapsack(150, 4).solve(*own).objective
    ),
    "linear programs": Job(
        lambda n: (normal(n // 100, 20),),
        lambda costs: modules.LinearProgram(Domain(integer=20, cardinality=5)).solve(costs).objective,
    ),
    "cutting planes": Job(partial(regression, 8), integer_regression),
    "ellipsoid": Job(lambda n: (normal(n, 10),), lambda X: modules.CoveringEllipsoid().solve(X).objective),
    "Lewis weights": Job(lambda n: (normal(n, 10),), lambda X: modules.LewisWeights(1)(X)),
    "l_1.5 regression": Job(partial(regression, 10), lambda *xy: modules.LpRegression(1.5).solve(*xy).objective),
    "NNLS": Job(partial(regression, 100), lambda *xy: modules.NNLS().solve(*xy).objective),
    "SDP": Job(lambda n: (normal(n // 500, 10, 10),), least_eigenvalues),
    "MaxCut": Job(lambda n: (normal(n // 200, n // 200),), lambda C: modules.MaxCutSDP().solve(C + C.T).objective),
    "decomposable": Job(
        lambda n: chain(n // 100)[1],
        lambda *own: modules.DecomposableMinimizer(chain(len(own[0]))[0], (-3, 3)).solve(*own).objective,
    ),
    "INGD": Job(partial(regression, 5), deviations),
    "bidding": Job(
        lambda n: tuple(market("B", n // 100, 100, 0)[:2]),
        lambda *log: modules.RoSBidder(100).to(log[0].device).replay(*log).objective,
    ),
    "epidemics": Job(lambda n: (normal(n // 100),), epidemics),
    "vaccines": Job(lambda n: (normal(n // 100, 6, 30),), vaccines),
}


def report(bench: Bench, device: torch.device, only: str = "", rows: int = 100_000) -> bool:
    """Prints a table in Markdown, and returns whether every answer agrees with the CPU's."""
    name = torch.cuda.get_device_properties(device).name if device.type == "cuda" else str(device)
    print(
        f"{name}, {platform.system()} {platform.machine()}, CUDA {torch.version.cuda}. The CPU has {THREADS} threads."
    )
    print("\n| Workload | CPU, s | Device, s | Speed-up | Difference | Agrees |\n|---|---|---|---|---|---|")
    agreed = []
    for title, job in JOBS.items():
        if only in title:
            try:
                row, agrees = _compared(bench, job, device, rows)
            except Exception as error:  # One family's fault should not cost the rest of the table.
                row, agrees = f" | | | {type(error).__name__}: {' '.join(str(error).split())[:200]}", False
            print(f"| {title} | {row} | {'yes' if agrees else 'NO'} |", flush=True)
            agreed.append(agrees)
    return all(agreed)


def _compared(bench: Bench, job: Job, device: torch.device, rows: int) -> tuple[str, bool]:
    """Copies to the device are not timed, nor is a first run, which loads kernels."""
    inputs = job.inputs(rows)
    moved = [None if own is None else own.to(device) for own in inputs]

    def on_device() -> Tensor:
        answer = job.answer(*moved)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return answer

    contenders = {"cpu": lambda: job.answer(*inputs), "device": on_device}
    expected, found = (run().cpu().double() for run in contenders.values())
    difference = ((found - expected).abs().max() / expected.abs().max()).item()
    if not bench.repeats:
        return f" | | | {difference:.0e}", difference <= _AGREES
    cpu, other = (timing.seconds for timing in bench.time(contenders).values())
    return f"{cpu:.3f} | {other:.3f} | {cpu / other:.1f} | {difference:.0e}", difference <= _AGREES
