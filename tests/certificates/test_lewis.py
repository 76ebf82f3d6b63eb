import numpy as np
import scipy.optimize
import torch

from tests.certificates.hostile import check_minimum, exactly, hostile_matrix, in_some_precision
from tests.certificates.rational import log, rational, variances
from torchopt_lab import InputError, Status
from torchopt_lab.modules import LewisWeights, LpRegression


def test_lewis_weights(seed):
    generator = np.random.default_rng(seed)
    size, p = generator.integers(2, 5), generator.choice([0.3, 1, 1.5, 2, 3, 4, 8, 20])
    matrix = hostile_matrix(generator, size + generator.integers(12), size)
    if generator.random() < 0.3:
        matrix *= 10 ** generator.uniform(-2, 2, (len(matrix), 1))
    (A,) = in_some_precision(seed, matrix)
    start = 10 ** generator.uniform(-6, 0, len(A)) if generator.random() < 0.3 else None
    try:
        result = LewisWeights(p, max_iter=3 if generator.random() < 0.1 else 1000).solve(A, warm_start=start)
    except InputError as error:
        unit = torch.nn.functional.normalize(A.double(), dim=0, eps=1e-300)
        values = torch.linalg.svdvals(torch.nn.functional.normalize(unit, dim=1, eps=1e-300))
        assert "subspace" in str(error) and values[-1] <= 1e4 * torch.finfo(A.dtype).eps * values[0]
        return
    assert result.status <= Status.LIMIT and (result.solution[~A.any(1)] == 0).all()
    # Weights that underflow in their dtype no longer show their residual.
    shown = result.solution >= torch.finfo(A.dtype).tiny
    weights = result.solution[shown].double().numpy()
    sides = variances(rational(A[shown]), rational(weights ** (1 - 2 / p)))
    residual = np.abs([log(side) for side in sides] - 2 / p * np.log(weights)).max()
    assert residual <= result.gap.item() + 1e-12 + (1 + 4 / p) * torch.finfo(A.dtype).eps
    assert (result.status == Status.OPTIMAL) == (result.gap <= 1e-8)


def least_norm(design, y, p):
    """By SciPy, in a basis made orthogonal in fractions. Directions that are only rounding are left out."""
    basis = []

    def beyond_basis(vector):
        return vector - sum(other * (other @ vector / (other @ other)) for other in basis)

    for column in design.T:
        if (rest := beyond_basis(column)) @ rest > 1e-22 * (column @ column):
            basis.append(rest)
    target = beyond_basis(y).astype(float)
    if not basis or not target.any():
        return np.linalg.norm(target, p)
    columns, scale = np.array(basis, dtype=float).T, np.abs(target).max()
    columns, target = columns / np.linalg.norm(columns, axis=0), target / scale
    if p == 1:
        z = -scipy.optimize.linprog(-target, A_eq=columns.T, b_eq=np.zeros(len(basis)), bounds=(-1, 1)).eqlin.marginals
    else:

        def loss(z):
            errors = columns @ z - target
            norm = np.linalg.norm(errors, p)
            return norm, columns.T @ (np.sign(errors) * np.abs(errors / norm) ** (p - 1))

        z = scipy.optimize.minimize(loss, np.zeros(len(basis)), jac=True, tol=1e-10).x
    return scale * np.linalg.norm(columns @ z - target, p)


def test_lp_regression(seed):
    generator = np.random.default_rng(seed)
    count, size, p = generator.integers(3, 25), generator.integers(2, 5), generator.choice([1, 1, 1.1, 1.5, 2, 3, 10])
    matrix, noise = hostile_matrix(generator, count, size), generator.standard_normal(count) ** generator.choice([1, 5])
    signal = matrix @ (generator.standard_normal(size) / np.abs(matrix).max(0).clip(1e-30))
    X, y = in_some_precision(seed, matrix, signal + noise * 10 ** generator.uniform(-6, 2))
    intercept, sample_size = generator.random() < 0.6, 12 if generator.random() < 0.15 else None
    layer = LpRegression(p, intercept, sample_size=sample_size, max_iter=2 if generator.random() < 0.1 else 300)
    result = layer.solve(X, y)
    assert result.status <= Status.LIMIT
    weight, bias = result.solution
    achieved = np.linalg.norm((rational(X) @ rational(weight) + rational(bias) - rational(y)).astype(float), p)
    best = least_norm(rational(torch.cat([torch.ones_like(X[:, :1]), X], 1) if intercept else X), rational(y), p)
    terms = float(
        np.linalg.norm(np.abs(exactly(X)) @ np.abs(exactly(weight)) + abs(bias.item()) + np.abs(exactly(y)), p)
    )
    rounding = 32 * np.finfo(float).eps * terms
    if achieved <= torch.finfo(X.dtype).eps * min(terms, 100 * np.linalg.norm(y, p)):
        rounding += achieved  # An exact fit, as far as the dtype can tell.
    check_minimum(result, achieved, best, 1e-9 if X.dtype == torch.float64 else 1e-5, rounding)
    if result.status == Status.OPTIMAL:
        assert achieved - best <= 1e-5 * achieved + 100 * 32 * torch.finfo(X.dtype).eps * np.linalg.norm(y, p)
