"""Sparse logistic regression beside abess, which proves nothing."""

from collections.abc import Callable
from functools import cache, partial

import abess
import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_breast_cancer, load_digits
from torch import Tensor

from benchmarks.harness import THREADS, Bench
from benchmarks.imputer import published
from torchopt_lab.modules import SparseLogisticRegression

Data = tuple[Tensor, Tensor]

TABLES = {
    "cells": ("modeldata", "cells", "class", ["case"]),
    "credit_data": ("modeldata", "credit_data", "Status", []),
    "attrition": ("modeldata", "attrition", "Attrition", []),
    "ad_data": ("modeldata", "ad_data", "Class", []),
    "mlc_churn": ("modeldata", "mlc_churn", "churn", ["state"]),
    "College": ("ISLR", "College", "Private", []),
    "Caravan": ("ISLR", "Caravan", "Purchase", []),
}


@cache
def real(name: str) -> Data:
    if name in TABLES:
        package, table, target, others = TABLES[name]
        frame = published(package, table).drop(columns=others).dropna()
        X, y = pd.get_dummies(frame.drop(columns=target), drop_first=True), pd.factorize(frame[target])[0]
    else:
        X, y = {"breast cancer": load_breast_cancer, "digits": load_digits}[name](return_X_y=True)
    X = torch.tensor(np.asarray(X, float))
    X = X[:, X.std(0) > 0]
    return ((X - X.mean(0)) / X.std(0, correction=0)).contiguous(), torch.tensor(y % 2).double()


def planted() -> Data:
    generator = np.random.default_rng(0)
    X = generator.normal(size=(100_000, 100))
    scores = X[:, generator.choice(100, 10, replace=False)] @ generator.uniform(0.2, 1, 10)
    return torch.tensor(X), torch.tensor(scores + generator.logistic(size=len(X)) > 0).double()


def splicing(X: Tensor, y: Tensor, k: int) -> np.ndarray:
    # Its loss is a mean, so the ridge is divided likewise.
    model = abess.LogisticRegression(support_size=[k], alpha=[1 / len(y)], thread=THREADS).fit(X.numpy(), y.numpy())
    return np.flatnonzero(model.coef_)


def refitted(X: Tensor, y: Tensor, support: np.ndarray) -> float:
    return SparseLogisticRegression(len(support)).solve(X[:, support], y).objective.item()


def against_abess(bench: Bench, load: Callable[[], Data], k: int) -> None:
    X, y = load()
    SparseLogisticRegression(3).solve(*real("breast cancer"))  # Loads the compiled code.
    contenders = {name: partial(SparseLogisticRegression(k, method=name).solve, X, y) for name in ("tree", "swaps")}
    bench.compare(
        contenders | {"abess": partial(splicing, X, y, k)},
        lambda answer: (
            f"objective {refitted(X, y, answer):.4f}, refitted"
            if isinstance(answer, np.ndarray)
            else f"objective {answer.objective:.4f}" + ("" if answer.gap is None else f", gap {answer.gap:.1e}")
        ),
    )


def swaps_on_real_tables(bench: Bench) -> None:
    for name in ("breast cancer", "digits", *TABLES):
        (X, y), sizes = real(name), (2, 3, 5, 8, 12, 15)
        results = [SparseLogisticRegression(k, method="swaps").solve(X, y) for k in sizes]
        ratios = [
            own.objective.item() / refitted(X, y, splicing(X, y, k)) for k, own in zip(sizes, results, strict=True)
        ]
        bench.say(
            f"{name:<14} ours / abess for k in {sizes}: {' '.join(f'{ratio:.4f}' for ratio in ratios)}, "
            f"at most {max(own.seconds for own in results):.2f} s"
        )


WORKLOADS = {
    **{
        f"{name}, k = {k}": partial(against_abess, load=partial(real, name), k=k)
        for name in ("breast cancer", "cells")
        for k in (3, 5)
    },
    "planted 100,000 x 100, k = 10": partial(against_abess, load=planted, k=10),
    "swaps on real tables": swaps_on_real_tables,
}
