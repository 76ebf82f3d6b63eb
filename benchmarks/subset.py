"""Sparse regression beside abess, which proves nothing, and OKRidge, which does."""

import contextlib
import io
from collections.abc import Callable
from functools import cache, partial

import abess
import numpy as np
import pandas as pd
import torch
from okridge.node import Node
from okridge.tree import BNBTree
from torch import Tensor

from benchmarks.harness import THREADS, Bench, data_file
from torchopt_lab import Status
from torchopt_lab.datasets.regressions import planted
from torchopt_lab.modules import SparseRegression

Data = tuple[Tensor, Tensor]
Answer = tuple[np.ndarray, float | None]
"""A support, and a lower bound on the objective."""


@cache
def real(name: str) -> Data:
    frame = pd.read_csv(data_file(f"regression/{name}"), na_values="?")
    if name.startswith("communities"):
        frame = frame.iloc[:, 5:].dropna(axis=1)
    table = torch.tensor(frame.to_numpy(float))
    X = table[:, :-1] - table[:, :-1].mean(0)
    return (X / X.std(0, correction=0)).contiguous(), table[:, -1].contiguous()


def ours(X: Tensor, y: Tensor, k: int, seconds: float, method: str = "tree") -> Answer:
    result = SparseRegression(k, method=method, time_limit=seconds).solve(X, y)
    return result.support.numpy(), result.bound.item()


def abess_splicing(X: Tensor, y: Tensor, k: int) -> Answer:
    # Its loss is a mean, so the ridge is divided likewise.
    model = abess.LinearRegression(support_size=[k], alpha=[0.5 / len(y)], thread=THREADS).fit(X.numpy(), y.numpy())
    return np.flatnonzero(model.coef_), None


def okridge_tree(X: Tensor, y: Tensor, k: int, seconds: float) -> Answer:
    """It has no intercept, and leaves y'y out of its objective; its tolerance is set to be 1e-4 of ours."""
    X, y = (X - X.mean(0)).numpy(), (y - y.mean()).numpy()
    with contextlib.redirect_stdout(io.StringIO()):
        tree = BNBTree(X, y, lambda2=1.0, max_memory_GB=10)
        # On wide data it calls this method by a name that it no longer has.
        Node.lower_solve = Node.lower_solve_fast
        gram, overlap = tree.data.XTX_lambda2, tree.data.XTy
        explained = overlap @ np.linalg.solve(gram, overlap) if len(y) > len(gram) else y @ y
        tolerance = 1e-4 * max(y @ y / explained - 1, 1e-4)
        _, weight, _, bound, _ = tree.solve(k, gap_tol=tolerance, time_limit=seconds)
    return np.flatnonzero(weight), bound + y @ y


def against_peers(
    bench: Bench, load: Callable[[], Data], k: int, seconds: float = 60, okridge: float | None = 15
) -> None:
    X, y = load()

    def accuracy(answer: Answer) -> str:
        columns, target = (X[:, answer[0]] - X[:, answer[0]].mean(0)).numpy(), (y - y.mean()).numpy()
        weight = np.linalg.solve(columns.T @ columns + np.eye(columns.shape[1]), columns.T @ target)
        objective = np.sum((target - columns @ weight) ** 2) + weight @ weight
        return f"objective {objective:.9g}, " + (
            "no proof" if answer[1] is None else f"gap {max(1 - answer[1] / objective, 0):.1e}"
        )

    contenders = {"tree": partial(ours, X, y, k, seconds), "abess": partial(abess_splicing, X, y, k)}
    if okridge:
        contenders[f"OKRidge, at most {okridge} s"] = partial(okridge_tree, X, y, k, okridge)
    bench.compare(contenders, accuracy)


def through_cbc(bench: Bench) -> None:
    """Why the default has its own tree."""
    problems = {
        "correlated 5,000 x 500, k = 10": (*correlated(), 10),
        "diabetes64, k = 5": (*real("diabetes64.csv"), 5),
    }
    for name, (X, y, k) in problems.items():
        for method in ("tree", "strong", "exact"):
            result = SparseRegression(k, method=method, time_limit=3).solve(X, y)
            bench.say(f"{name:<32}{method:<8}{result.seconds:6.2f} s   gap {result.gap:.1e}")


def gaussian(n_rows: int, k: int) -> Data:
    return planted(n_rows, 100, k)[:2]


def correlated() -> Data:
    return planted(5000, 500, 10, noise=1.0, correlation=0.7)[:2]


def thesis_table(bench: Bench) -> None:
    """The support comes from the published cuts at a ridge that CBC can handle, and is then refitted."""
    rows = [
        (10**3, 10, 0.1, 4.4),
        (10**4, 10, 0.1, 3.9),
        (10**5, 10, 0.1, 4.5),
        (10**5, 20, 0.1, 2.9),
        (10**5, 10, 0.3, 9.8),
    ]
    for n_rows, k, noise, published in rows:
        X, y, truth = planted(2 * n_rows, 100, k, noise=noise)
        line = f"N {n_rows:>7,} k {k} noise {noise}"
        for method in ("exact", "stochastic"):
            result = SparseRegression(k, float(n_rows), method=method, time_limit=4).solve(X[:n_rows], y[:n_rows])
            refit = SparseRegression(k, include=result.support)(X[:n_rows], y[:n_rows])
            error = (refit.predict(X[n_rows:]) - y[n_rows:]).abs().mean() / y[n_rows:].abs().mean()
            found = int(truth[result.support].count_nonzero())
            line += f" | {method} {result.seconds:4.2f} s {Status(int(result.status)).name}"
            line += f", {found} true, error {error:.1%}"
        bench.say(f"{line} | published {published}%")


def sample_sizes(bench: Bench) -> None:
    """Figure 4-1: how often sampled cuts choose the true support, here with weights of +1 and -1."""
    for n_rows in (10**3, 10**4, 10**5):
        hits = dict.fromkeys((30, 100, 300, 1000), 0)
        for seed in range(5):
            X, y, truth = planted(n_rows, 100, 10, seed=seed)
            y += X @ (truth.sign() - truth)
            for size in hits:
                layer = SparseRegression(
                    10, float(n_rows), method="stochastic", sample_size=size, time_limit=0.5, seed=seed
                )
                hits[size] += int(truth[layer.solve(X, y).support].count_nonzero() == 10)
        bench.say(f"N {n_rows:>7,}: " + ", ".join(f"{count}/5 with {size} rows" for size, count in hits.items()))


WORKLOADS = {
    "Gaussian 100,000 x 100, k = 10": partial(against_peers, load=partial(gaussian, 10**5, 10), k=10),
    "Gaussian 100,000 x 100, k = 50": partial(against_peers, load=partial(gaussian, 10**5, 50), k=50),
    "Gaussian 1,000,000 x 100, k = 10": partial(against_peers, load=partial(gaussian, 10**6, 10), k=10),
    **{
        f"k = {k}, {name.partition('.')[0]}": partial(against_peers, load=partial(real, name), k=k, okridge=okridge)
        for name, sizes in (("diabetes64.csv", (1, 2, 8, 10, 12, 15, 20)), ("communities_crime.csv", (1, 2, 6, 10)))
        for k in sizes
        for okridge in [15 if k <= 2 else None]
    },
    "equal time: correlated 5,000 x 500, k = 10": partial(against_peers, load=correlated, k=10, seconds=15),
    "equal time: riboflavin, k = 5": partial(against_peers, load=partial(real, "riboflavin.csv.gz"), k=5, seconds=15),
    "through CBC": through_cbc,
    "thesis Table 4.1": thesis_table,
    "thesis Figure 4-1": sample_sizes,
}
