"""How far the three main solvers are from what the machine can do."""

import time
from collections.abc import Callable
from typing import Any

import torch

from benchmarks.completion.planted import ours
from benchmarks.harness import Bench
from torchopt_lab.datasets.matrices import planted as planted_ratings
from torchopt_lab.datasets.regressions import planted
from torchopt_lab.modules import SVM, SparseRegression


def fastest(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(7):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def operations_per_second(dtype: torch.dtype) -> float:
    square = torch.rand(1024, 1024, dtype=dtype)
    product = torch.empty_like(square)
    return 2 * 1024**3 / fastest(lambda: torch.mm(square, square, out=product))


def distance(bench: Bench, solve: Callable[[], Any], data: list[torch.Tensor], operations: float, what: str) -> None:
    """The limit is one pass over the data, or the arithmetic at matrix-product speed if that is slower."""
    one_pass = sum(fastest(tensor.max) for tensor in data)
    rate = operations_per_second(data[0].dtype)
    seconds = bench.time({"ours": solve})["ours"].seconds
    bench.say(
        f"{seconds:.3f} s; one pass {one_pass:.4f} s; {what} at {rate / 1e9:.0f} GFLOPS {operations / rate:.4f} s; "
        f"{seconds / max(one_pass, operations / rate):.1f} times the limit"
    )


def completion(bench: Bench) -> None:
    data = planted_ratings(100_000, 1000, 10, 0.95)
    # Each entry adds to a triangle, a right-hand side and a residual, and each row solves one system.
    operations = len(data.values) * (55 + 2 * 10 + 2 * 10) + 100_000 * (10**3 / 3 + 2 * 10**2)
    distance(bench, lambda: ours(data), [data.values, data.rows, data.cols], operations, "solving every row once")


def sparse_regression(bench: Bench) -> None:
    X, y, _ = planted(1_000_000, 100, 10)
    distance(bench, lambda: SparseRegression(10).solve(X, y), [X, y], len(X) * 101 * 102, "half a Gram matrix")


def svm(bench: Bench) -> None:
    X, y, _ = planted(1_000_000, 50, 20, noise=3.0)
    distance(bench, lambda: SVM().solve(X, y > 0), [X, y], len(X) * 51 * 52, "half a Gram matrix")


WORKLOADS = {
    "completion, 100,000 x 1,000": completion,
    "sparse regression, 1,000,000 x 100": sparse_regression,
    "SVM, 1,000,000 x 50": svm,
}
