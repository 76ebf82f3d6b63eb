"""Operations and synchronisations on a pretend CUDA device. They bound the speed on any GPU."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.harness import Bench
from tests.pretend_cuda import on, pretend_cuda
from torchopt_lab import modules
from torchopt_lab.core.loop import watch
from torchopt_lab.cutting import Domain
from torchopt_lab.datasets import regressions
from torchopt_lab.datasets.features import planted_features
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.datasets.markets import STANDARD, market
from torchopt_lab.datasets.matrices import planted
from torchopt_lab.maxcut import cut_matrix


class Count(NamedTuple):
    operations: int
    synchronisations: int


class Counts(NamedTuple):
    whole: Count
    steps: list[Count]
    """Of each step but the first, which cannot be told from the set-up."""


def counted(work: Callable[..., Any], *inputs: Any) -> Counts:
    """Of `work(*inputs)`, once the inputs are on the device."""
    with pretend_cuda() as device:
        inputs, marks = on("cuda", inputs), []
        device.reset()
        with watch(lambda record: marks.append((record.iteration, device.operations, device.synchronisations))):
            work(*inputs)
    steps = [Count(new[1] - old[1], new[2] - old[2]) for old, new in pairwise(marks) if new[0] == old[0] + 1]
    return Counts(Count(device.operations, device.synchronisations), steps)


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def trained(layer: Callable[..., Any], *inputs: Tensor) -> Counts:
    """A forward pass, and a backward pass to the first input."""

    def work(first: Tensor, *others: Tensor) -> None:
        answer = layer(first.requires_grad_(), *others)
        getattr(answer, "weight", answer).square().sum().backward()

    return counted(work, *inputs)


def repeated(count: int, *tensors: Tensor) -> list[Tensor]:
    """The same items over and over, so that a larger batch has no harder item."""
    return [tensor[torch.arange(count) % len(tensor)] for tensor in tensors]


def completion(method: str, rows: int = 100_000, cols: int = 1000, missing: float = 0.95, sweeps: int = 15) -> Counts:
    observed = planted(rows, cols, 10, missing, noise=0.1).observed()
    if method == "implicit":
        observed = observed.with_values(observed.values.abs())
    layer = modules.MatrixCompletion(cols, 10, method=method, tol=0.0, max_iter=sweeps)
    return counted(lambda own: layer.to("cuda").fit(own), observed)


def completion_layer(rows: int = 256, cols: int = 1000) -> Counts:
    layer = modules.MatrixCompletion(cols, 10)
    observed = planted(rows, cols, 10, 0.95).observed()
    with pretend_cuda():
        layer.to("cuda")
    return counted(lambda own: layer(own).square().sum().backward(), observed)


def regression() -> Counts:
    return counted(modules.SparseRegression(10).solve, *regressions.planted(100_000, 100, 10)[:2])


def regressions_batch(count: int, method: str = "tree", k: int = 5, distinct: int | None = None) -> Counts:
    X = normal(distinct or count, 100, 20)
    y = X[..., :k].sum(2) + normal(len(X), 100, seed=1)
    return trained(modules.SparseRegression(k, method=method), *repeated(count, X, y))


def covertype_svm() -> Counts:
    # Imported here, since it loads the SVM's peers.
    from benchmarks.svm import sample

    return counted(modules.SVM().solve, *map(torch.tensor, sample(100_000, 54)))


def svm_batch() -> Counts:
    X = normal(64, 100, 20)
    return trained(modules.SVM(), X, ((X @ normal(64, 20, 1, seed=1))[..., 0] + 2 * normal(64, 100, seed=2)).sign())


def knapsacks(count: int, items: int = 20, surrogate: str | None = None) -> Counts:
    rewards, scenarios = published_instance(100, items)
    layer = modules.StochasticKnapsack(10.0 * items, 4.0, surrogate=surrogate)
    return trained(layer, rewards + normal(count, items), scenarios)


def plain_knapsacks(count: int) -> Counts:
    domain = Domain(integer=20, A_ub=[list(range(3, 23))], b_ub=[100])
    return trained(modules.Perturbed(modules.LinearProgram(domain, maximize=True)), normal(count, 20).abs())


def low_rank(count: int, distinct: int | None = None) -> Counts:
    X = normal(distinct or count, 20, 3) @ normal(distinct or count, 3, 15, seed=1)
    X[normal(*X.shape, seed=2) > 0.5] = torch.nan
    return trained(modules.LowRankCompletion(3, 0.1), *repeated(count, X))


def cutting_planes() -> Counts:
    domain = Domain(2, 4, integer_bounds=(-3, 3), constraints=lambda z, theta: z @ z + theta @ theta - 5)
    layer = modules.CuttingPlanes(lambda z, theta, X: (X @ torch.cat([z, theta]) - X.sum(1)).square(), domain)
    return counted(layer.solve, normal(10_000, 6))


def interpretable(rows: int = 10_000, cols: int = 1000, width: int = 100, k: int = 5, **options: Any) -> Counts:
    data, _ = planted_features(rows, cols, width, k, 0.95)

    def work(features: Tensor, observed: Any) -> None:
        modules.InterpretableCompletion(features, k, **options).fit(observed)

    return counted(work, data.features, data.observed())


def ellipsoid() -> Counts:
    return counted(modules.CoveringEllipsoid().solve, normal(100_000, 20))


def max_cut(order: int = 800, degree: int = 48) -> Counts:
    edges = torch.special.ndtr(normal(order, order)) < degree / order
    edges, layer = edges.triu(1).nonzero().T, modules.MaxCutSDP()

    def work(edges: Tensor, weights: Tensor) -> None:
        C = cut_matrix(edges, weights, order)
        layer.round(C, layer.solve(C).solution)

    return counted(work, edges, torch.ones(edges.shape[1], dtype=torch.float64))


def bidder(rounds: int = 100) -> Counts:
    auctions = market(STANDARD[0], 4, rounds, 0)
    layer = modules.RoSBidder(rounds, budget=auctions.budget)
    return counted(lambda *log: layer.to("cuda").replay(*log), *auctions[:2])


def report(bench: Bench, count: Callable[[], Counts]) -> None:
    whole, steps = count()
    line = f"{whole.operations:>7,} operations {whole.synchronisations:>6,} synchronisations"
    if steps:
        operations, waits = zip(*steps, strict=True)
        line += f"   a step: {sum(operations) / len(steps):,.0f} and {sum(waits) / len(steps):.1f}"
        line += f", at most {max(operations):,} and {max(waits):,}"
    bench.say(line)


_BATCHES: dict[str, Callable[[int], Counts]] = {
    "sparse regression, {} of 100 x 20, with backward": regressions_batch,
    "sparse regression by swaps, {} of 100 x 20, with backward": partial(regressions_batch, method="swaps"),
    "knapsack, {} of 20 items, with backward": partial(knapsacks, surrogate="interpolation"),
    "LinearProgram's knapsack, {} of 20 items, with backward": plain_knapsacks,
    "LowRankCompletion, {} of 20 x 15, with backward": low_rank,
}
_COUNTS: dict[str, Callable[[], Counts]] = {
    **{
        f"completion {own}, 100,000 x 1,000, 15 sweeps": partial(completion, own)
        for own in ("als", "bayes", "implicit")
    },
    "completion layer, 256 rows, with backward": completion_layer,
    "sparse regression, 100,000 x 100": regression,
    "SVM, 100,000 x 54": covertype_svm,
    "SVM, 64 of 100 x 20, with backward": svm_batch,
    "knapsack, 2 of 20 items": partial(knapsacks, 2),
    **{title.format(count): partial(own, count) for title, own in _BATCHES.items() for count in (8, 256)},
    "LowRankCompletion, those 8 repeated to 256, with backward": partial(low_rank, 256, distinct=8),
    "CuttingPlanes, 10,000 rows, a convex constraint": cutting_planes,
    "interpretable, 10,000 x 1,000, 5 of 100 features": partial(interpretable, ridge=0.1),
    "interpretable, the same, choosing its ridge": interpretable,
    "interpretable, 10 of 200 features": partial(interpretable, width=200, k=10, ridge=0.1),
    "interpretable, the same, by 4 rounds of cuts": partial(
        interpretable, width=200, k=10, ridge=0.1, method="cutplanes", max_iter=4
    ),
    "ellipsoid, 100,000 x 20": ellipsoid,
    "MaxCut, 800 vertices, rounded": max_cut,
    "bidder, 100 rounds": bidder,
}
WORKLOADS = {title: partial(report, count=count) for title, count in _COUNTS.items()}
