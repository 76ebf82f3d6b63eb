"""The lower bounds of convex sums, against a planted minimiser, and of submodular sums, against every set."""

from itertools import product

import numpy as np

from tests.certificates.hostile import check_minimum, exactly, hostile_matrix, in_some_precision
from torchopt_lab.decomposable import Terms, minimize_submodular
from torchopt_lab.modules import DecomposableMinimizer

SUPPORT = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [1, 2]])
EPS = 2.0**-52


def options(seed):
    return {"method": "selective", "max_iter": 60, "tol": 1e-2} if seed % 10 == 7 else {"max_iter": 60}


def largest_piece(x, slopes, offsets, centre):
    return ((slopes * (x - centre)[:, None]).sum(2) + offsets).amax(1)


def in_float32(*inputs):
    return largest_piece(*inputs).float()


def test_convex_sums(seed):
    generator = np.random.default_rng(seed)
    slopes = hostile_matrix(generator, 20, 2).reshape(5, 4, 2) * 10 ** generator.uniform(-2, 2, (5, 1, 1))
    width = 10 ** generator.uniform(-4, 4)
    planted = width * generator.standard_normal(4) * generator.choice([1, 1e3])
    reach = width * 10 ** generator.uniform(0, generator.choice([1, 6]), (2, 4)) * (generator.random((2, 4)) < 0.85)
    size = abs(slopes).mean() * width
    ridge = generator.choice([0, 0, size / (planted @ planted)])
    # Three pieces of each term meet at the planted point, where their mean slopes cancel the ridge's.
    slopes -= slopes[:, :3].mean(1, keepdims=True) + (ridge * planted / np.bincount(SUPPORT.flat))[SUPPORT][:, None]
    heights = size * generator.choice([0, 1e-6, 1, 1e4]) * generator.standard_normal((5, 1))
    parameters = in_some_precision(seed, slopes, heights - [0, 0, 0, size], planted[SUPPORT])
    rounded = seed % 4 == 3
    terms = Terms(in_float32 if rounded else largest_piece, SUPPORT, [(4, 2), (4,), (2,)])
    low, high = planted - reach[0], planted + reach[1]
    result = DecomposableMinimizer(terms, (low, high), ridge=ridge, **options(seed)).solve(*parameters)
    slopes, offsets, centres = map(exactly, parameters)

    def parts(theta):
        pieces = (slopes * (theta[SUPPORT] - centres)[:, None]).sum(2) + offsets
        return np.append(pieces.max(1), ridge / 2 * theta @ theta)

    answer, rival = exactly(result.solution), planted.astype(np.longdouble)
    assert (low <= answer).all() and (answer <= high).all()
    # Only a minimum that may be zero is judged against the slopes' swing, as documented.
    steepness = abs(slopes).max(1)
    swing = (steepness * np.minimum(high - low, 1e4 * (1 + abs(answer)))[SUPPORT]).sum()
    rounding = 8 * EPS * (steepness * abs(answer[SUPPORT])).sum()
    rounding += (2.0**-23 if rounded else 8 * EPS) * abs(parts(answer)).sum()
    tol, achieved, best = options(seed).get("tol", 1e-6), parts(answer).sum(), parts(rival).sum()
    if result.bound <= 1e-15 * swing and achieved >= -1e-15 * swing:
        tol *= max(1, 1e-7 * swing / max(abs(achieved), 1e-300))
    check_minimum(result, achieved, best, tol, rounding)


def test_submodular_sums(seed):
    generator = np.random.default_rng(seed)
    matrix, integer = hostile_matrix(generator, 3, 7).ravel(), seed % 4 == 1
    matrix = (matrix * 10 ** generator.uniform(0, 12) / abs(matrix).max()).round() if integer else matrix
    prices, weights = in_some_precision(
        seed, matrix[:7] * generator.choice([-1, 1], 7), abs(matrix[7:]) / 2 // 1 if integer else abs(matrix[7:]) / 4
    )
    pairs = np.stack([generator.choice(7, 2, replace=False) for _ in weights])
    terms = [
        Terms(lambda chosen, price: (chosen[:, 0] * price).to(prices.dtype), np.arange(7)[:, None], [()]),
        Terms(lambda chosen, weight: ((chosen[:, 0] > chosen[:, 1]) * weight).to(prices.dtype), pairs, [()]),
    ]
    result = minimize_submodular(terms, prices, weights, integer=integer, **options(seed))
    sets = np.array([*product([False, True], repeat=7), result.solution.tolist()])
    values = sets @ exactly(prices) + (sets[:, pairs[:, 0]] > sets[:, pairs[:, 1]]) @ exactly(weights)
    size = abs(exactly(prices)).sum() + exactly(weights).sum()
    tol = options(seed).get("tol", 1e-6)
    if not values[-1]:
        tol, size = 0, size * (1 + 2e-7 * tol / (8 * EPS))
    check_minimum(result, values[-1], values.min(), tol, 8 * EPS * size)
