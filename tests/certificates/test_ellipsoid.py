"""Any weights bound both problems, so their value in exact arithmetic judges the answer and the bound alike."""

import itertools
import math

import numpy as np
import torch

from tests.certificates.hostile import hostile_matrix, in_some_precision
from tests.certificates.rational import log, log_det, rational, variances
from torchopt_lab import InputError, Status
from torchopt_lab.modules import CoveringEllipsoid, DOptimalDesign

ROUNDING = 1e-9


def points(seed, most):
    generator = np.random.default_rng(seed)
    size = generator.integers(2, 5)
    return generator, *in_some_precision(seed, hostile_matrix(generator, size + generator.integers(1, most), size))


def solved(layer, X):
    """None for points that are refused, which only nearly dependent columns may be."""
    try:
        return layer.solve(X)
    except InputError as error:
        wide = X.double()
        if isinstance(layer, CoveringEllipsoid) and not layer.centered:
            wide = torch.cat([wide, torch.ones_like(wide[:, :1])], 1)
        values = torch.linalg.svdvals(torch.nn.functional.normalize(wide, dim=0, eps=1e-300))
        assert "subspace" in str(error) and values[-1] <= 30 * torch.finfo(X.dtype).eps ** 0.5 * values[0]
        return None


def conditioning(shape):
    scale = shape.double().diagonal().sqrt()
    return torch.linalg.cond(shape.double() / scale / scale[:, None]).item()


def shares(weights):
    weights = rational(weights)
    assert (weights >= 0).all()
    return weights / weights.sum()


def test_covering_ellipsoid(seed):
    generator, X = points(seed, 150 if seed % 8 == 0 else 20)
    centered, method = generator.random() < 0.3, generator.choice(["working-set"] * 3 + ["wolfe-atwood", "sampled"])
    max_iter = 1 if generator.random() < 0.2 else 30
    if (result := solved(CoveringEllipsoid(centered, method=str(method), max_iter=max_iter), X)) is None:
        return
    rows, size, weights = rational(X), X.shape[1], shares(result.weights)
    center, shape = map(rational, result.solution)
    assert ((rows - center) @ shape * (rows - center)).sum(1).max() <= 1, "a point is outside"
    offsets = rows if centered else rows - weights @ rows
    achieved, least = -log_det(shape), log_det(offsets.T * weights @ offsets) + size * math.log(size)
    # Storing a thin shape moves its volume, by less than the margin that the gap includes.
    rounding = ROUNDING + 0.1 * min(result.gap.item(), 1e3 * np.finfo(float).eps * conditioning(result.solution.shape))
    assert result.status <= Status.LIMIT and abs(result.objective - achieved) <= rounding
    assert result.bound <= least + rounding + (1e-6 if X.dtype == torch.float32 else 0)
    if result.status == Status.OPTIMAL:
        assert (achieved - least) / size <= (1e-4 if X.dtype == torch.float32 else 1e-7) + ROUNDING


def test_design_weights(seed):
    generator, X = points(seed, 150 if seed % 8 == 0 else 20)
    method, max_iter = generator.choice(["working-set"] * 3 + ["wolfe-atwood"]), 1 if generator.random() < 0.2 else 30
    if (result := solved(DOptimalDesign(method=str(method), max_iter=max_iter), X)) is None:
        return
    rows, size, weights = rational(X), X.shape[1], shares(result.solution)
    achieved, excess = log_det(rows.T * weights @ rows), log(variances(rows, weights).max() / size)
    doubt = size * math.log1p(result.gap.item()) + ROUNDING
    assert result.status <= Status.LIMIT and abs(result.objective - achieved) <= doubt
    assert result.bound >= achieved - ROUNDING
    assert excess <= math.log1p(result.gap.item()) + ROUNDING + torch.finfo(X.dtype).eps


def test_exact_design(seed):
    generator, X = points(seed, 4)
    runs, replicates = X.shape[1] + int(generator.integers(2)), generator.random() < 0.5
    if (result := solved(DOptimalDesign(runs, replicates=replicates, starts=4), X)) is None:
        return
    rows, size, counts = rational(X), X.shape[1], result.solution
    assert counts.sum() == runs and (replicates or counts.max() == 1)
    achieved = log_det(rows.T * shares(counts) @ rows)
    choices = (rows[list(chosen)] for chosen in itertools.combinations(range(len(rows)), runs))
    best = max(achieved, *(log_det(chosen.T @ chosen / runs) for chosen in choices))
    doubt = size * math.log1p(result.gap.item()) + ROUNDING
    assert result.status <= Status.CONVERGED and abs(result.objective - achieved) <= doubt
    assert result.bound >= best - ROUNDING and best - achieved <= doubt
