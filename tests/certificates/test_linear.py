"""Linear and integer certificates against enumeration in long double."""

import itertools

import numpy as np
import torch

from tests.certificates.hostile import check_minimum, exactly, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.cutting import Domain
from torchopt_lab.modules import LinearProgram


def check_batch(layer, costs, points, tol):
    """`points` holds a best point for any costs."""
    for own in costs:
        result, stored, own = layer.solve(own), torch.finfo(own.dtype).eps, exactly(own)
        point, values = exactly(result.solution), points @ own
        rounding = 4 * (stored + 1e-13) * (np.abs(own) @ (np.abs(point) + np.abs(points[values.argmin()])))
        check_minimum(result, point @ own, values.min(), tol, rounding)
        assert result.status == Status.OPTIMAL
        yield point


def test_integer_programs(seed):
    generator = np.random.default_rng(seed)
    size, tol = generator.integers(2, 7), generator.choice([1e-4, 1e-7])
    points = np.array(list(itertools.product((-1, 0, 1), repeat=size)), dtype=np.longdouble)
    rows = generator.integers(-9, 10, (4, size)) * 2.0 ** generator.integers(-30, 30, (4, 1))
    limits = rows @ generator.integers(-1, 2, size) + np.abs(rows).max(1) * [0, 0.25, 1.5, 0]
    # The same equality twice, in other units.
    equal = rows[3] * [[1], [3]] * (seed % 2), limits[3] * np.array([1, 3]) * (seed % 2)
    domain = Domain(size, integer_bounds=(-1, 1), A_ub=rows[:3], b_ub=limits[:3], A_eq=equal[0], b_eq=equal[1])
    feasible = points[(points @ rows[:3].T <= limits[:3]).all(1) & (points @ equal[0].T == equal[1]).all(1)]
    (costs,) = in_some_precision(seed, hostile_matrix(generator, 4, size))
    for point in check_batch(LinearProgram(domain, tol=tol), costs, feasible, tol):
        assert (feasible == point).all(1).any()


def test_assignments_in_any_units(seed):
    generator = np.random.default_rng(seed)
    units = 10 ** generator.uniform(-3, 3, 16) * 10 ** generator.uniform(-9, 9)
    totals = 10 ** generator.uniform(-9, 9, 8)
    rows = np.vstack([np.eye(4).repeat(4, 1), np.tile(np.eye(4), 4)]) * totals[:, None] / units
    domain = Domain(0, 16, continuous_bounds=(0, np.inf), A_eq=rows, b_eq=totals)
    vertices = np.array([np.eye(4)[list(order)].ravel() for order in itertools.permutations(range(4))]) * units
    (costs,) = in_some_precision(seed, hostile_matrix(generator, 4, 16) / units ** (seed % 2))
    for point in check_batch(LinearProgram(domain, tol=1e-7), costs, vertices.astype(np.longdouble), 1e-7):
        assert np.abs(rows @ point / totals - 1).max() < 1e-6


def test_fixed_charges_with_a_big_m(seed):
    generator = np.random.default_rng(seed)
    demand, tol = 10 ** generator.uniform(-6, 6), 1e-6
    links = np.hstack([-demand * 10 ** generator.uniform(0, 7) * np.eye(4), np.eye(4)])
    meets = {"A_eq": [[0] * 4 + [1] * 4], "b_eq": [demand]}
    domain = Domain(4, 4, continuous_bounds=(0, np.inf), A_ub=links, b_ub=np.zeros(4), **meets)
    (costs,) = in_some_precision(seed, np.abs(hostile_matrix(generator, 4, 8)) / np.repeat([1, demand], 4))
    vertices = np.hstack([np.eye(4), demand * np.eye(4)]).astype(np.longdouble)
    for point in check_batch(LinearProgram(domain, tol=tol), costs, vertices, tol):
        assert point[4:] @ (1 - point[:4]) <= 1e-8 * demand
