"""INGD's certificate, recomputed from its points, and the bound on a convex loss that it implies."""

import numpy as np
import torch

from tests.certificates.hostile import exactly, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.optim import INGD

# Each loss of the residuals, and whether it is convex.
LOSSES = [
    (lambda residuals: abs(residuals).sum(), True),
    (lambda residuals: abs(residuals).max(), True),
    (lambda residuals: (residuals.clip(min=0) ** 2).sum(), True),
    (lambda residuals: abs(abs(residuals) - abs(residuals[0])).sum(), False),
]
METHODS = ["hybrid", "hybrid", "bundle", "randomized", "cutting-plane"]


def test_certificate(seed):
    generator = np.random.default_rng(seed)
    matrix = hostile_matrix(generator, generator.integers(3, 10), generator.integers(2, 4))
    planted = generator.standard_normal(matrix.shape[1])
    noise = generator.choice([0, 0.1]) * abs(matrix).mean() * generator.standard_normal(len(matrix))
    X, y, w = in_some_precision(seed, matrix, matrix @ planted + noise, generator.choice([0, 0.5]) * planted)
    (penalty, convex), method = LOSSES[seed % 4], METHODS[seed % 5]

    def slope_at(point):
        return exactly(torch.func.grad(lambda point: penalty(X @ point - y))(point.to(X)))

    def closure():
        loss = penalty(X @ w - y)
        loss.backward()
        return loss

    targets = {}
    if method not in ("hybrid", "bundle") or generator.random() < 0.5:
        radius = 1e-3 if method in ("hybrid", "bundle") else 0.1
        targets = {"radius": radius, "tol": radius * float(np.linalg.norm(slope_at(w))) or 1.0}
    result = INGD([w.requires_grad_()], method=method, max_eval=200, seed=seed, **targets).solve(closure)

    certificate, answer, eps = result.certificate, exactly(result.solution), torch.finfo(X.dtype).eps
    weights, points = exactly(certificate.weights), exactly(certificate.points)
    slopes = np.stack([slope_at(point) for point in certificate.points])
    steepest, norm = np.linalg.norm(slopes, axis=1).max(), np.linalg.norm(weights @ slopes)
    radius = np.linalg.norm(points - answer, axis=1).max()
    assert weights.min() > 0 and abs(weights.sum() - 1) < 1e-13
    assert abs(norm - certificate.norm) <= 1e-13 * steepest and abs(radius - certificate.radius) <= 1e-13 * radius
    assert result.objective == penalty(X @ result.solution - y)
    if result.status == Status.CONVERGED:
        default = 1e-3 if X.dtype == torch.float32 else 1e-6
        allowed = targets.get("radius", max(default, 256 * eps * np.linalg.norm(answer)))
        hidden = 8 * eps * result.objective.item() / allowed
        assert radius <= allowed * (1 + 1e-12)
        assert certificate.norm <= targets.get("tol", max(default, 1e-4, hidden)) * (1 + 1e-12)
    if convex:
        achieved, rival = (penalty(exactly(X) @ point - exactly(y)) for point in (answer, planted))
        size = abs(exactly(X)) @ (abs(answer) + abs(planted)) + abs(exactly(y))
        lowest = min(penalty(exactly(X) @ point - exactly(y)) for point in points)
        promised = norm * np.linalg.norm(answer - planted) + steepest * radius
        assert lowest - rival <= promised + 16 * eps * penalty(size)
        assert abs(achieved - result.objective.item()) <= 16 * eps * penalty(size)
