import itertools

import numpy as np
import torch

from tests.certificates.hostile import check_maximum, exactly, hostile_matrix, in_some_precision
from tests.certificates.rational import eliminate, rational
from torchopt_lab import Status
from torchopt_lab.modules import MaxCutSDP


def test_maxcut(seed):
    generator = np.random.default_rng(seed)
    order, kind = generator.integers(2, 10), generator.integers(4)
    matrix = hostile_matrix(generator, order, order) * (generator.random((order, order)) < generator.uniform(0.2, 1.3))
    if kind == 0:
        weights = np.abs(matrix + matrix.T)
        matrix = (np.diag(weights.sum(1)) - weights) / 4
    elif kind == 1:
        matrix = generator.choice([-1, 1]) * matrix.T @ matrix
    (C,) = in_some_precision(seed, (matrix + matrix.T) / 2)
    given, way = C.to_sparse() if generator.random() < 0.5 else C, generator.choice(4, p=[0.7, 0.15, 0.1, 0.05])
    options = ({"max_iter": 200}, {"max_iter": 200, "rank": 1}, {"max_iter": 1}, {"max_iter": 2})[way]
    layer = MaxCutSDP(method="multiplicative-weights" if way == 3 else "low-rank", **options)
    result = layer.solve(given)
    assert result.status in (Status.OPTIMAL, Status.LIMIT)

    costs, V, duals = exactly(C), exactly(result.solution), result.duals
    eps, weight = torch.finfo(C.dtype).eps, np.abs(costs).sum()
    assert np.abs((V * V).sum(1) - 1).max() <= 8 * eps
    slack = rational(1e-15 * C.double().abs().sum(1) + 1e-200)
    assert eliminate(np.diag(rational(duals) + slack) - rational(C)), "the duals are not feasible"
    assert abs(duals.sum() - result.bound) <= 1e-14 * weight
    signs = np.array(list(itertools.product([-1, 1], repeat=order)))
    achieved, best_cut = (costs @ V * V).sum(), (signs @ costs * signs).sum(1).max()
    size = max(abs(achieved), 1e-3 * weight)
    tol = 1e-2 if way == 3 else 1e-6
    check_maximum(result, achieved, best_cut, tol * size / max(abs(achieved), 1e-200), 8 * eps * weight)
    assert result.status != Status.OPTIMAL or result.bound.item() - achieved <= tol * size + 8 * eps * weight

    cut = layer.round(given, result.solution, trials=4, sweeps=2)
    assert abs(exactly(cut.signs) @ costs @ exactly(cut.signs) - cut.value.item()) <= 1e-14 * weight
