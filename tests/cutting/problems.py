"""Small problems whose optimum is found by enumeration."""

import itertools

import numpy as np
import torch

from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting import Domain


def budget(tol=1e-4, max_iter=None, time_limit=20):
    return Budget(Limits(tol, max_iter, time_limit))


def grid(size, low=0, high=1):
    return torch.tensor(list(itertools.product(range(low, high + 1), repeat=size)), dtype=torch.float64)


class Squares:
    """The mean of (a . x - b)^2 over rows."""

    fractional, device = True, torch.device("cpu")

    def __init__(self, A, b, *sharing):
        self.rows = Rows([A, b], *sharing)
        self.n_rows = self.rows.total

    def __call__(self, points, sample):
        def total_of(A, b):
            errors = points @ A.T - b
            return torch.cat([errors.square().sum(1, keepdim=True), 2 * errors @ A], 1)

        means = self.rows.mean(total_of, (len(points), 1 + points.shape[1]), 64, sample)
        return means[:, 0], means[:, 1:]


class Subsets:
    """Ridge regression on the columns in z, whose slopes grow as 1 / ridge."""

    fractional, n_rows, device = False, None, torch.device("cpu")

    def __init__(self, X, y, ridge):
        self.X, self.y, self.ridge = X, y, ridge

    def __call__(self, points, sample):
        assert sample is None and (points == points.round()).all()
        chosen = self.X * points[:, None]
        gram = chosen.mT @ chosen + self.ridge * torch.eye(points.shape[1], dtype=torch.float64)
        weights = torch.linalg.solve(gram, self.y @ chosen) * points
        residuals = self.y - weights @ self.X.T
        pulls = torch.where(points > 0, self.ridge * weights, residuals @ self.X)
        return residuals.square().sum(1) + self.ridge * weights.square().sum(1), -pulls.square() / self.ridge


def regression(seed, rows, size):
    generator = np.random.default_rng(seed)
    A = generator.standard_normal((rows, size)) + seed % 3 * generator.standard_normal((rows, 1))
    if seed % 5 == 0:
        A[:, 0] = A[:, 1]
    if seed % 7 == 0:
        A[:, -1] = 0
    return torch.from_numpy(A), torch.from_numpy(A @ generator.standard_normal(size) + generator.standard_normal(rows))


def integer_problem(seed):
    """A domain, an oracle and the optimum."""
    kind, scale = seed % 4, 10.0 ** (seed % 9 * 2 - 8)
    if kind == 0:
        A, b = regression(seed, 40, 3)
        domain, points = Domain(3, integer_bounds=(-2, 2)), grid(3, -2, 2)
    else:
        A, b = regression(seed, 40, 6)
        points = grid(6)
        if kind == 1:
            domain, points = Domain(6, A_eq=[[1] * 6], b_eq=[3]), points[points.sum(1) == 3]
        else:
            domain, points = Domain(6, A_ub=[[1] * 6], b_ub=[2]), points[points.sum(1) <= 2]
    if kind == 2:
        A = A * torch.logspace(-(seed % 5), seed % 7, 6, dtype=torch.float64)
    oracle = Subsets(A, b * scale, 10.0 ** (2 - seed % 13)) if kind == 3 else Squares(A * scale, b * scale)
    return domain, oracle, oracle(points, None)[0].min().item()
