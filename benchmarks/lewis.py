"""Lewis weights against the published method, and l_1 regression against scikit-learn and cvxpy."""

from functools import partial

import numpy as np

from benchmarks.harness import Bench
from torchopt_lab.modules import LewisWeights, LpRegression


def weights(bench: Bench) -> None:
    A, p = np.random.default_rng(0).standard_normal((100_000, 20)), 8

    def residual(result) -> str:
        w = result.solution.numpy()
        scores = np.einsum("ij,ij->i", A @ np.linalg.inv(A.T * w ** (1 - 2 / p) @ A), A)
        return f"residual {np.abs(np.log(scores / w ** (2 / p))).max():.1e}, {result.iterations} passes"

    methods = ("momentum", "parallel")
    bench.compare({name: partial(LewisWeights(p, method=name, tol=1e-8).solve, A) for name in methods}, residual)


def least_absolute(bench: Bench) -> None:
    import cvxpy as cp
    from sklearn.linear_model import QuantileRegressor

    generator = np.random.default_rng(0)
    X = generator.standard_normal((20_000, 10))
    y = X @ generator.standard_normal(10) + generator.standard_t(2, len(X))

    def ours() -> np.ndarray:
        return LpRegression(1)(X, y).predict(X).numpy()

    def with_cvxpy() -> np.ndarray:
        fitted = X @ cp.Variable(X.shape[1]) + cp.Variable()
        cp.Problem(cp.Minimize(cp.norm1(fitted - y))).solve(cp.CLARABEL)
        return fitted.value

    def with_sklearn() -> np.ndarray:
        return QuantileRegressor(alpha=0, solver="highs-ipm").fit(X, y).predict(X)

    contenders = {"default": ours, "cvxpy, Clarabel": with_cvxpy, "QuantileRegressor, highs-ipm": with_sklearn}
    bench.compare(contenders, lambda fitted: f"objective {np.abs(fitted - y).sum():.6f}")


WORKLOADS = {"weights, 100,000 x 20, p = 8": weights, "l_1 regression, 20,000 x 10": least_absolute}
