"""Small programs, and their answers by other means."""

import itertools

import numpy as np
import torch

from torchopt_lab.cutting import Domain
from torchopt_lab.datasets.programs import grid_flow

WEIGHTS, CAPACITY = [3, 4, 5, 2, 6, 4], 11


def uniform(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).uniform(1, 5, shape))


def paths(side=3, whole=False):
    rows, supply = grid_flow(side)
    size = rows.shape[1]
    counts = (size, 0) if whole else (0, size)
    return Domain(*counts, continuous_bounds=(0, np.inf), A_eq=rows, b_eq=supply)


def binary_points(size):
    return np.array(list(itertools.product((0.0, 1.0), repeat=size)))


def every_path():
    rows, supply = grid_flow(3)
    points = binary_points(12)
    return torch.from_numpy(points[(points @ rows.T == supply).all(1)])


def packing(weights=WEIGHTS, capacity=CAPACITY):
    return Domain(len(weights), A_ub=[weights], b_ub=[capacity])


def every_packing(weights=WEIGHTS, capacity=CAPACITY):
    points = binary_points(len(weights))
    return torch.from_numpy(points[points @ weights <= capacity])


def best_of(points, costs, maximize=False):
    values = costs.double() @ points.T
    return points[values.argmax(-1) if maximize else values.argmin(-1)]


def market_split(rows=5, size=40):
    """Cornuejols and Dawande's program, with slacks: feasible points are plenty, and a proof takes hours."""
    weights = np.random.default_rng(0).integers(0, 100, (rows, size))
    equalities = np.hstack([weights, np.eye(rows), -np.eye(rows)])
    domain = Domain(size, 2 * rows, continuous_bounds=(0, np.inf), A_eq=equalities, b_eq=weights.sum(1) // 2)
    return domain, (torch.arange(size + 2 * rows) >= size).double()
