"""Hostile problems, and the test of a certificate. `pytest tests/certificates --seeds 1000` tries many more."""

import numpy as np
import torch

from torchopt_lab import Status

FAULTS = ("column scales", "overall scale", "offsets", "nearly singular", "duplicate columns", "duplicate rows", "ties")


def hostile_matrix(generator, n_rows, n_cols):
    """A float64 array with one or two of the `FAULTS`."""
    matrix = generator.standard_normal((n_rows, n_cols))
    faults = generator.choice(FAULTS, generator.integers(1, 3), replace=False)
    if "ties" in faults:
        matrix = matrix.round()
    if "nearly singular" in faults:
        matrix[:, -1] = matrix[:, :-1].sum(1) + 10 ** generator.uniform(-9, -2) * matrix[:, -1]
    if "duplicate columns" in faults:
        matrix[:, 0] = matrix[:, -1]
    if "duplicate rows" in faults:
        matrix[: n_rows // 2] = matrix[generator.integers(n_rows // 2, n_rows, n_rows // 2)]
    if "offsets" in faults:
        matrix += 10 ** generator.uniform(0, 4, n_cols)
    if "column scales" in faults:
        matrix *= 10 ** generator.uniform(-4, 4, n_cols)
    if "overall scale" in faults:
        matrix *= 10 ** generator.uniform(-8, 8)
    return matrix


def in_some_precision(seed, *arrays):
    """Tensors, float32 for every third seed. Judge the answer on these very numbers, through `exactly`."""
    return [torch.tensor(array, dtype=torch.float32 if seed % 3 == 2 else torch.float64) for array in arrays]


def exactly(tensor):
    return tensor.detach().cpu().numpy().astype(np.longdouble)


def check_minimum(result, achieved, best_known, tol, rounding):
    """`achieved` is the returned point's value and `best_known` that of any feasible point, both found independently.

    `rounding` is the absolute error that storing the answer in its dtype can cause. To maximise, see `check_maximum`.
    """
    _check(result, 1, achieved, best_known, tol, rounding)


def check_maximum(result, achieved, best_known, tol, rounding):
    _check(result, -1, -achieved, -best_known, tol, rounding)


def _check(result, sign, achieved, best_known, tol, rounding):
    best = min(achieved, best_known)
    assert abs(sign * result.objective.item() - achieved) <= rounding, "the objective is not that of the answer"
    if result.bound is not None:
        assert sign * result.bound.item() <= best + rounding, "the bound passes a feasible point"
    if result.status == Status.OPTIMAL:
        assert achieved - best <= tol * abs(achieved) + rounding, "OPTIMAL, but a better point exists"
