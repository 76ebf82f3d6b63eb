import itertools

import numpy as np
import scipy.optimize

from tests.contract.case import Case, Units
from tests.ellipsoid.problems import normal
from torchopt_lab.modules import LewisWeights, LpRegression


def damped_fixed_point(layer, A):
    A, w = A.numpy(), np.ones(len(A))
    for _ in range(300):
        scaled = A * w[:, None] ** (0.5 - 1 / layer.p)
        w = np.sqrt(w * np.square(np.linalg.qr(scaled)[0]).sum(1))
    return w


def regression(seed):
    return normal(seed, 7, 2), normal(seed + 50, 7)


def best_vertex(layer, X, y):
    D, y = np.c_[X.numpy(), np.ones(len(X))], y.numpy()
    fits = (np.linalg.solve(D[rows], y[rows]) for rows in map(list, itertools.combinations(range(len(D)), 3)))
    best = min(fits, key=lambda z: np.abs(D @ z - y).sum())
    return best[:2], best[2]


def least_cubes(layer, X, y):
    D, y = np.c_[X.numpy(), np.ones(len(X))], y.numpy()
    best = scipy.optimize.fsolve(lambda z: D.T @ ((D @ z - y) * np.abs(D @ z - y)), np.zeros(3), xtol=1e-10)
    return best[:2], best[2]


CASES = [
    Case(
        "LewisWeights",
        lambda: LewisWeights(3),
        lambda seed: (normal(seed, 6, 2),),
        damped_fixed_point,
        units=Units((1,), (0,)),
    ),
    Case("LpRegression-1", lambda: LpRegression(1), regression, best_vertex, units=Units((1, 1), (0, 1))),
    Case("LpRegression-3", lambda: LpRegression(3), regression, least_cubes, units=Units((-1, 1), (2, 1))),
]
