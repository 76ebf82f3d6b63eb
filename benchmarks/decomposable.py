"""Chains of convex terms, beside cvxpy with Clarabel, which is given the terms in closed form."""

from functools import partial

import numpy as np

from benchmarks.harness import Bench
from torchopt_lab.datasets.chains import chain
from torchopt_lab.modules import DecomposableMinimizer

BOX = (-3.0, 3.0)


def with_cvxpy(slopes: np.ndarray, offsets: np.ndarray, centres: np.ndarray) -> float:
    """One vectorised model, which compiles many times faster than a sum of terms."""
    import cvxpy as cp

    count, pieces, width = slopes.shape
    theta, heights = cp.Variable(count + width - 1), cp.Variable(count)
    parts = [theta[k : k + count] for k in range(width)]
    planes = [offsets[:, j] + sum(cp.multiply(slopes[:, j, k], parts[k]) for k in range(width)) for j in range(pieces)]
    objective = cp.sum(heights) + cp.sum(cp.norm(cp.vstack(parts) - centres.T, axis=0))
    limits = [theta >= BOX[0], theta <= BOX[1], *(heights >= plane for plane in planes)]
    return cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL", tol_gap_rel=1e-6, tol_feas=1e-6)


def with_cvxpy_by_terms(slopes: np.ndarray, offsets: np.ndarray, centres: np.ndarray) -> float:
    import cvxpy as cp

    count, _, width = slopes.shape
    theta = cp.Variable(count + width - 1)
    parts = [theta[i : i + width] for i in range(count)]
    terms = [cp.max(slopes[i] @ part + offsets[i]) + cp.norm(part - centres[i]) for i, part in enumerate(parts)]
    problem = cp.Problem(cp.Minimize(cp.sum(terms)), [theta >= BOX[0], theta <= BOX[1]])
    return problem.solve("CLARABEL", tol_gap_rel=1e-6, tol_feas=1e-6)


def minimum(terms, parameters) -> float:
    return DecomposableMinimizer(terms, BOX).solve(*parameters).objective.item()


def times(bench: Bench) -> None:
    for count in (128, 256, 512, 1024, 8192):
        terms, parameters = chain(count)
        bench.say(f"{count} terms")
        contenders = {
            "DecomposableMinimizer": partial(minimum, terms, parameters),
            "cvxpy, Clarabel": partial(with_cvxpy, *(part.numpy() for part in parameters)),
        }
        if count == 128:
            contenders["cvxpy, one expression per term"] = partial(
                with_cvxpy_by_terms, *(part.numpy() for part in parameters)
            )
        bench.compare(contenders, lambda value: f"objective {value:.7g}")


def calls(bench: Bench) -> None:
    for count, width in ((8, 2), (32, 2), (128, 2), (1024, 2), (32, 6)):
        terms, parameters = chain(count, width)
        for method in ("bundle", "selective"):
            result = DecomposableMinimizer(terms, BOX, method=method).solve(*parameters)
            bench.say(
                f"{count:>5} terms on {width}, {method:<10} gap {result.gap:.0e}, calls per term "
                f"{result.calls.double().mean():.1f} (from {result.calls.min()} to {result.calls.max()})"
            )


WORKLOADS = {"time on chains": times, "calls on chains": calls}
