"""The SVM on covertype: class 2 against the rest, standardised, with no intercept, which the peers would penalise."""

import math
import time
import warnings
from functools import cache, partial
from statistics import mean

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import Bench, data_file
from torchopt_lab import Status
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.modules import SVM

GAP = 1e-4
# Seconds and test accuracy in Table 4.2 of Li's thesis, on a six-core i7-5820K.
PUBLISHED = {
    1_000: {"exact": (107.6, 74.9), "stochastic": (7.5, 72.3), "SGDClassifier": (0.01, 71.8)},
    10_000: {"exact": (145.7, 75.5), "stochastic": (10.7, 74.8), "SGDClassifier": (0.09, 73.4)},
    100_000: {"exact": (439.2, 75.9), "stochastic": (32.1, 75.3), "SGDClassifier": (0.45, 74.3)},
}
PUBLISHED_C = 1e6
"""It multiplies the mean loss, where ours multiplies the sum."""


@cache
def covertype() -> np.ndarray:
    return pd.read_csv(data_file("covertype/covtype.csv.gz")).to_numpy(np.float64)


def sample(count: int | None, width: int, start: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """`count` rows from `start`, standardised by the first `count`. The file is shuffled."""
    table = covertype()
    rows = table[start:][:count]
    X = Scaling.of(torch.tensor(table[:count, :width])).apply(torch.tensor(rows[:, :width]))
    return X.contiguous().numpy(), np.where(rows[:, -1] == 2, 1.0, -1.0)


def against_peers(bench: Bench, count: int | None, width: int, C: float, caps: tuple[int, int]) -> None:
    """Each peer runs at the loosest tolerance that was seen to reach the gap, but for at most its cap of passes."""
    from rehline import ReHLine_solver
    from sklearn.svm import LinearSVC

    X, y = sample(count, width)
    bound = SVM(C, False, tol=1e-5).solve(X, y).bound.item()

    def liblinear() -> np.ndarray:
        machine = LinearSVC(C=C, loss="hinge", fit_intercept=False, tol=1.0, max_iter=caps[0], random_state=0)
        return machine.fit(X, y).coef_[0]

    def rehline() -> np.ndarray:
        return ReHLine_solver(X, -C * y[None], np.full((1, len(y)), C), tol=GAP, max_iter=caps[1], verbose=0).beta

    def accuracy(weight: np.ndarray) -> str:
        gap = 1 - bound / (weight @ weight / 2 + C * np.maximum(1 - y * (X @ weight), 0).sum())
        return f"gap {gap:.1e}" + ("" if gap <= GAP else ": unfinished, so the ratio is a lower bound")

    contenders = {
        "SVM": lambda: SVM(C, False, tol=GAP)(X, y).weight.numpy(),
        f"LinearSVC, up to {caps[0]} passes": liblinear,
        f"ReHLine, up to {caps[1]} passes": rehline,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*converge")
        bench.compare(contenders, accuracy)


def published_table(bench: Bench) -> None:
    from sklearn.linear_model import SGDClassifier

    for count, published in PUBLISHED.items():
        (X, y), (X_test, y_test), C = sample(count, 54), sample(count, 54, start=count), PUBLISHED_C / count
        for name in ("exact", "stochastic", "SGDClassifier", "newton"):
            started = time.perf_counter()
            if name == "SGDClassifier":
                machine = SGDClassifier(alpha=1 / PUBLISHED_C, fit_intercept=False, random_state=0)
                weight, ending = machine.fit(X, y).coef_[0], ""
            else:
                result = SVM(C, False, method=name, time_limit=30).solve(X, y)
                weight = result.solution.weight.numpy()
                ending = f"{Status(int(result.status)).name} after {result.iterations} steps"
            seconds, accuracy = time.perf_counter() - started, np.mean(np.sign(X_test @ weight) == y_test)
            beside = "published {:5.4g} s {:.1f}%".format(*published[name]) if name in published else ""
            bench.say(f"{count:>7,} rows  {name:<14}{seconds:7.2f} s {accuracy:6.1%}   {beside:<26}{ending}")


def sample_sizes(bench: Bench) -> None:
    """The thesis studies other problems: its knapsack is within 0.5% at 10 ln N rows, and 0.01% at 10 sqrt N."""
    for count in (10_000, 100_000):
        (X, y), C = sample(count, 54), PUBLISHED_C / count
        optimum = SVM(C, False).solve(X, y).objective.item()
        root = math.sqrt(count)
        for rule, size in (
            ("10 ln N", 10 * math.log(count)),
            ("3 sqrt N", 3 * root),
            ("10 sqrt N", 10 * root),
            ("50 sqrt N", 50 * root),
        ):
            layers = (
                SVM(C, False, method="stochastic", sample_size=round(size), seed=seed, max_iter=500)
                for seed in range(bench.repeats)
            )
            results = [layer.solve(X, y) for layer in layers]
            excess = mean(result.objective.item() / optimum - 1 for result in results)
            cuts = mean(result.iterations for result in results)
            bench.say(
                f"{count:>7,} rows, {rule:<10}= {size:6,.0f} per cut: {excess:6.1%} too high, {cuts:.0f} of 500 cuts"
            )


# Caps on the passes of LinearSVC and ReHLine, by rows, columns and C. Under 1,000, the peer needs many more.
CAPS = {
    (100_000, 10, 0.1): (1000, 1000),
    (100_000, 54, 0.1): (1000, 1000),
    (None, 10, 0.1): (1000, 1000),
    (None, 54, 0.1): (40, 90),
    (100_000, 10, 10.0): (200, 400),
    (100_000, 54, 10.0): (200, 400),
    (None, 10, 10.0): (80, 100),
    (None, 54, 10.0): (90, 240),
}
WORKLOADS = {
    f"covertype, C = {C:g}, {width} columns, {f'{count:,}' if count else 'all'} rows": partial(
        against_peers, count=count, width=width, C=C, caps=caps
    )
    for (count, width, C), caps in CAPS.items()
} | {"published table": published_table, "sample size": sample_sizes}
