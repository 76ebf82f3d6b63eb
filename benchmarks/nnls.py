"""Non-negative least squares against SciPy and cvxpylayers."""

from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

from benchmarks.harness import Bench
from torchopt_lab.modules import NNLS

BATCHES = ((100, 10, 10_000), (200, 50, 2_000), (500, 200, 200))


def mixtures(A, count: int, generator: np.random.Generator) -> np.ndarray:
    """Each right-hand side mixes half of the columns, with noise."""
    shape = (count, A.shape[1])
    x = generator.random(shape) * (generator.random(shape) < 0.5)
    return (A @ x.T).T + 0.1 * generator.standard_normal((count, A.shape[0]))


def objective(A, b: np.ndarray, x: np.ndarray) -> str:
    return f"objective {np.square((A @ x.T).T - b).sum() / 2:.8f}"


def scipy_loop(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([scipy.optimize.nnls(A, row)[0] for row in b])


def scipy_after_qr(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    basis, triangle = np.linalg.qr(A)
    return scipy_loop(triangle, b @ basis)


def dense(height: int, size: int, count: int, bench: Bench) -> None:
    generator = np.random.default_rng(0)
    A = generator.random((height, size))
    for name, b in (("mixtures", mixtures(A, count, generator)), ("uniform", generator.random((count, height)))):
        bench.say(f"right-hand sides: {name}")
        contenders = {
            "default": lambda b=b: NNLS()(A, b).numpy(),
            "SciPy loop": partial(scipy_loop, A, b),
            "SciPy loop after one QR": partial(scipy_after_qr, A, b),
        }
        bench.compare(contenders, partial(objective, A, b))


def backward(height: int, size: int, count: int, bench: Bench) -> None:
    """On a hundredth of each batch, and at least 8 items, since cvxpylayers takes minutes on the whole."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    generator = np.random.default_rng(0)
    matrix = generator.random((height, size))
    targets = mixtures(matrix, max(count // 100, 8), generator)
    x, A, b = cp.Variable(size, nonneg=True), cp.Parameter((height, size)), cp.Parameter(height)
    peer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x])

    def gradient(layer) -> torch.Tensor:
        inputs = [torch.tensor(part, requires_grad=True) for part in (matrix, targets)]
        return torch.autograd.grad(layer(*inputs).square().sum(), inputs)[0]

    contenders = {
        "default": partial(gradient, NNLS()),
        "cvxpylayers": partial(gradient, lambda *parts: peer(*parts)[0]),
    }
    bench.say(f"{len(targets)} right-hand sides")
    bench.compare(contenders, lambda of_A: f"|gradient| {of_A.norm():.6f}")


def sparse(bench: Bench) -> None:
    generator = np.random.default_rng(0)
    A = scipy.sparse.random(50_000, 20_000, 5e-4, "csr", random_state=generator)
    b = mixtures(A, 1, generator)[0]

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = A @ x - b
        return residual @ residual / 2, A.T @ residual

    def quasi_newton() -> np.ndarray:
        bounds, start = scipy.optimize.Bounds(0, np.inf), np.zeros(A.shape[1])
        options = {"ftol": 1e-12, "gtol": 0}
        return scipy.optimize.minimize(value_and_gradient, start, jac=True, bounds=bounds, options=options).x

    contenders = {
        "default": lambda: NNLS()(A, b).numpy(),
        "method='si-nnls'": lambda: NNLS(method="si-nnls")(A, b).numpy(),
        "SciPy L-BFGS-B": quasi_newton,
    }
    bench.compare(contenders, partial(objective, A, b))


WORKLOADS = {
    **{f"dense {m} x {n}, {count:,} items": partial(dense, m, n, count) for m, n, count in BATCHES},
    **{f"forward and backward, {m} x {n}": partial(backward, m, n, count) for m, n, count in BATCHES},
    "sparse 50,000 x 20,000": sparse,
}
