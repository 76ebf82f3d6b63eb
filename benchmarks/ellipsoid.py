"""Covering ellipsoids and exact designs, against Wolfe-Atwood, cvxpy and pydoe."""

import itertools
import time
from functools import partial

import numpy as np
import torch

from benchmarks.harness import Bench, in_fresh_process
from torchopt_lab import Status
from torchopt_lab.modules import CoveringEllipsoid, DOptimalDesign

TOL = 1e-7


def gaussian(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, size))


def rotated_cauchy(count: int, size: int) -> np.ndarray:
    points = gaussian(count, size)
    return points / np.linalg.norm(points, axis=1, keepdims=True) * np.random.default_rng(1).standard_cauchy((count, 1))


FAMILIES = {
    "Rotated Cauchy": rotated_cauchy,
    "lognormal": lambda *shape: np.exp(gaussian(*shape)),
    "Gaussian": gaussian,
}


def wolfe_atwood(X: np.ndarray, eliminate_every: int) -> np.ndarray:
    """With the Kumar-Yildirim start and elimination, in NumPy, whose small operations cost less than torch's."""
    count, size = X.shape
    generator, projector, weights = np.random.default_rng(0), np.eye(size), np.zeros(count)
    for _ in range(size):
        row = np.abs(X @ (projector @ generator.standard_normal(size))).argmax()
        new = projector @ X[row]
        projector -= np.outer(new, new) / (new @ new)
        weights[row] = 1 / size
    for step in itertools.count():
        support = np.flatnonzero(weights > 0)
        if step % 1000 == 0:
            inverse = np.linalg.inv(X[support].T * weights[support] @ X[support])
            scores = np.einsum("ij,ij->i", X @ inverse, X)
        high, low = scores.argmax(), support[scores[support].argmin()]
        excess, shortfall = scores[high] - size, size - scores[low]
        if max(excess, shortfall) <= TOL * size:
            return inverse / scores[high]
        row = high if excess > shortfall else low
        score, floor = scores[row], weights[row] / (weights[row] - 1)
        length = max((score - size) / (size * (score - 1)), floor) if score > 1 else floor
        weights[support] *= 1 - length
        weights[row] = 0 if length == floor else weights[row] + length
        image, gain = inverse @ X[row], length / (1 - length + length * score)
        inverse = (inverse - gain * np.outer(image, image)) / (1 - length)
        change = X @ (image * abs(gain) ** 0.5)
        (np.subtract if gain > 0 else np.add)(scores, np.square(change, out=change), out=scores)
        scores /= 1 - length
        if step % eliminate_every == eliminate_every - 1:
            excess = max(scores.max() - size, 0)
            least = size * (1 + excess / 2 - np.sqrt(excess * (4 + excess - 4 / size)) / 2)
            kept = np.flatnonzero((scores >= least) | (weights > 0))
            if len(kept) < 0.9 * len(X):
                X, scores, weights = X.take(kept, 0), scores[kept], weights[kept]
    raise AssertionError


def with_cvxpy(X: np.ndarray) -> np.ndarray:
    import cvxpy as cp

    shape = cp.Variable((X.shape[1],) * 2, symmetric=True)
    outer_products = (X[:, :, None] * X[:, None]).reshape(len(X), -1)
    cp.Problem(cp.Maximize(cp.log_det(shape)), [outer_products @ cp.vec(shape, order="C") <= 1]).solve(cp.CLARABEL)
    return shape.value


def ours(X: np.ndarray, method: str = "working-set") -> np.ndarray:
    return CoveringEllipsoid(centered=True, method=method, tol=TOL)(X).shape.numpy()


def covering_objective(X: np.ndarray, shape: np.ndarray) -> str:
    stretch = np.einsum("ij,ij->i", X @ shape, X).max()
    return f"-log det, once it covers: {-np.linalg.slogdet(shape / stretch)[1]:.7f}"


def against_wolfe_atwood(count: int, size: int, bench: Bench) -> None:
    X = gaussian(count, size)
    peers = {f"Wolfe-Atwood, eliminate every {n}": partial(wolfe_atwood, X, n) for n in (10, 100)}
    contenders = {"default": partial(ours, X), **peers, "method='wolfe-atwood'": partial(ours, X, "wolfe-atwood")}
    bench.compare(contenders, partial(covering_objective, X))


def against_cvxpy(bench: Bench) -> None:
    X = gaussian(2000, 10)
    bench.compare(
        {"default": partial(ours, X), "cvxpy, Clarabel": partial(with_cvxpy, X)}, partial(covering_objective, X)
    )


def _largest() -> str:
    X, started = gaussian(1_000_000, 100), time.perf_counter()
    result = CoveringEllipsoid(centered=True).solve(X)
    return f"{Status(int(result.status)).name}, gap {result.gap:.1e}, {time.perf_counter() - started:.1f} s"


def largest(bench: Bench) -> None:
    outcome, peak = in_fresh_process(_largest)
    bench.say(f"{outcome}; the process peaked at {peak:.2f} GB, {peak / 0.8:.2f} times the data")


def exact_design(bench: Bench) -> None:
    from pydoe.optimal import build_design_matrix, optimal_design

    grid = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=4)))

    def exchange() -> np.ndarray:
        return grid.repeat(DOptimalDesign(runs=20)(build_design_matrix(grid, 2)).numpy(), 0)

    def peer(method: str) -> np.ndarray:
        return optimal_design(grid, 20, 2, method=method)[0]

    def log_det(runs: np.ndarray) -> str:
        terms = build_design_matrix(runs, 2)
        return f"log det {np.linalg.slogdet(terms.T @ terms)[1]:.3f}"

    methods = ("fedorov", "modified_fedorov", "detmax", "simple_exchange", "sequential")
    bench.compare({"default": exchange, **{f"pydoe {method}": partial(peer, method) for method in methods}}, log_det)


def gap_against_sample_size(bench: Bench) -> None:
    """Figures 1 to 3 of Harris et al., at 100,000 x 20: the log-determinant lost, and the points left outside."""
    fractions = (0.001, 0.003, 0.01, 0.1)
    bench.say(f"{'':<26}" + "".join(f"{fraction:>18.1%}" for fraction in fractions))
    for family, make in FAMILIES.items():
        X = torch.from_numpy(make(100_000, 20))
        best = CoveringEllipsoid(centered=True).solve(X).bound
        for scores in ("exact", "sketched", "uniform"):
            cells = []
            for fraction in fractions:
                if scores == "uniform":
                    result = CoveringEllipsoid(centered=True).solve(X[: round(fraction * len(X))])
                    outside = (result.solution.score(X) > 1).sum()
                else:
                    result = CoveringEllipsoid(True, method="sampled", fraction=fraction, scores=scores).solve(X)
                    outside = result.outside
                cells.append(f"{max(float(best - result.bound), 0):.3f} ({int(outside):,})")
            bench.say(f"{f'{family}, {scores}':<26}" + "".join(f"{cell:>18}" for cell in cells))


WORKLOADS = {
    "Gaussian 100,000 x 20": partial(against_wolfe_atwood, 100_000, 20),
    "Gaussian 1,000,000 x 10": partial(against_wolfe_atwood, 1_000_000, 10),
    "cvxpy at 2,000 x 10": against_cvxpy,
    "memory at 1,000,000 x 100": largest,
    "exact design, 3^4 grid, 20 runs": exact_design,
    "gap against sample size": gap_against_sample_size,
}
