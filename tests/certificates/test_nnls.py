import itertools

import numpy as np
import torch

from tests.certificates.hostile import check_minimum, hostile_matrix, in_some_precision
from tests.certificates.rational import eliminate, rational
from torchopt_lab import Status
from torchopt_lab.modules import NNLS
from torchopt_lab.nnls import solve


def least_objective(A, b, ridge):
    """Over every support, in fractions. Fits whose terms cancel to 11 digits are beyond the documented bound."""
    gram, correlation, best = A.T @ A + np.diag([ridge] * A.shape[1]), A.T @ b, 0
    for count in range(1, A.shape[1] + 1):
        for support in map(list, itertools.combinations(range(A.shape[1]), count)):
            if found := eliminate(gram[np.ix_(support, support)], correlation[support, None]):
                x = found[1][:, 0]
                if (x >= 0).all() and x**2 @ gram.diagonal()[support] < 10**22 * (b @ b):
                    best = max(best, x @ correlation[support])
    return float(b @ b - best) / 2


def test_nnls(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    count, size, way = generator.integers(2, 12), generator.integers(2, 6), generator.choice(4, p=[0.6, 0.2, 0.1, 0.1])
    matrix = hostile_matrix(generator, count, size) * generator.choice([-1, 1], size)
    if way >= 2:
        matrix = np.abs(matrix)
    signal = matrix @ (generator.standard_normal(size).clip(0) / np.abs(matrix).max(0).clip(1e-30))
    A, b = in_some_precision(seed, matrix, signal + generator.standard_normal(count) * 10 ** generator.uniform(-8, 2))
    ridge = float(np.square(matrix).mean() * 10 ** generator.uniform(-12, 0)) if generator.random() < 0.2 else 0.0
    if way == 1:
        monkeypatch.setattr(solve, "_SMALL_CELLS", 0)
    max_iter = 1 if generator.random() < 0.1 else (1000, 4, 1000, 40)[way]
    layer = NNLS(ridge, method="si-nnls" if way == 3 else "active-set", max_iter=max_iter)
    result = layer.solve(A.to_sparse() if way == 1 else A, b)
    assert result.status <= Status.LIMIT and (result.solution >= 0).all()

    x, at_zero = rational(result.solution), b.double().square().sum().item() / 2
    errors = rational(A) @ x - rational(b)
    achieved = float(errors @ errors + ridge * (x @ x)) / 2
    noise = 8 * np.finfo(float).eps * torch.linalg.norm(A.double().abs() @ result.solution.double() + b.abs()).item()
    best, tol = least_objective(rational(A), rational(b), rational(ridge).item()), 1e-6 if way == 3 else 1e-9
    rounding = noise * ((2 * achieved) ** 0.5 + noise) + 1e-14 * at_zero
    check_minimum(result, achieved, best, tol * at_zero / max(achieved, 1e-200), rounding)
    assert result.bound <= best + 1e-11 * at_zero
    assert result.status != Status.OPTIMAL or achieved - best <= 1.1 * tol * at_zero
