"""Batches of small problems, forward and backward: beside cvxpylayers, and completion beside unrolled sweeps."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import THREADS, Bench
from benchmarks.sdp import batch as semidefinite
from torchopt_lab.modules import NNLS, LowRankCompletion, LpRegression

BATCH = 256
PEER_SETTINGS: dict[str, dict[str, Any]] = {
    "SCS 1e-4": {"eps": 1e-4},
    "SCS 1e-6": {"eps": 1e-6},
    "Clarabel": {"solve_method": "Clarabel"},
}
normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def both_ways(layer: Callable[..., Tensor], inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    leaves = [own.clone().requires_grad_() for own in inputs]
    answer = layer(*leaves)
    answer.cos().sum().backward()
    return answer.detach(), leaves[0].grad


def errors(found: Sequence[Tensor], expected: Sequence[Tensor]) -> list[float]:
    return [((own - true).norm() / true.norm()).item() for own, true in zip(found, expected, strict=True)]


def against_cvxpylayers(bench: Bench, p: float | None, rows: int = 30, columns: int = 10) -> None:
    """NNLS if `p` is None. The peer's layer is built untimed."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    A, b, x = cp.Parameter((rows, columns)), cp.Parameter(rows), cp.Variable(columns)
    problem = cp.Problem(cp.Minimize(cp.pnorm(A @ x - b, p or 2)), [x >= 0] * (p is None))
    peer, jobs = CvxpyLayer(problem, [A, b], [x]), {"n_jobs_forward": THREADS, "n_jobs_backward": THREADS}
    layers = {"ours": NNLS() if p is None else lambda X, y: LpRegression(p, False)(X, y).weight} | {
        f"cvxpylayers, {name}": lambda *given, own=own: peer(*given, solver_args=own | jobs)[0]
        for name, own in PEER_SETTINGS.items()
    }
    inputs = normal(BATCH, rows, columns), normal(BATCH, rows)
    expected = both_ways(layers["ours"], inputs)
    with warnings.catch_warnings(action="ignore"):
        bench.compare(
            {name: partial(both_ways, layer, inputs) for name, layer in layers.items()},
            lambda found: "answer within {:.0e} of ours, gradient {:.0e}".format(*errors(found, expected)),
        )


def unrolled(X: Tensor, rank: int, ridge: float, sweeps: int) -> Tensor:
    """Alternating least squares from the leading singular vectors, with autograd through every sweep."""
    known, values = (~X.isnan()).double(), X.nan_to_num()
    _, sizes, right = torch.linalg.svd(values.detach() / known.mean(), full_matrices=False)
    V = right[:, :rank].mT * sizes[:, None, :rank].sqrt()

    def regressed(values: Tensor, known: Tensor, design: Tensor) -> Tensor:
        grams = (known @ (design[..., None] * design[..., None, :]).flatten(2)).unflatten(2, (rank, rank))
        return torch.linalg.solve(grams + ridge * torch.eye(rank), values @ design)

    for _ in range(sweeps):
        U = regressed(values, known, V)
        V = regressed(values.mT, known.mT, U)
    return U @ V.mT


def completion(bench: Bench, rank: int = 3, ridge: float = 1.0) -> None:
    X = normal(32, 50, rank) @ normal(32, rank, 40) + 0.1 * normal(32, 50, 40)
    X = X.masked_fill(normal(X.shape) > 0, torch.nan)
    exact = both_ways(LowRankCompletion(rank, ridge, tol=1e-10), [X])
    layers = {
        "LowRankCompletion": LowRankCompletion(rank, ridge),
    } | {f"unrolled, {n} sweeps": partial(unrolled, rank=rank, ridge=ridge, sweeps=n) for n in (10, 20, 40, 80)}
    Bench(max(bench.repeats, 5)).compare(
        {name: partial(both_ways, layer, [X]) for name, layer in layers.items()},
        lambda found: "error {:.0e}, in the gradient {:.0e}".format(*errors(found, exact)),
    )

    def kept(layer: Callable[[Tensor], Tensor]) -> str:
        sizes: list[int] = []
        with torch.autograd.graph.saved_tensors_hooks(lambda own: sizes.append(own.nbytes) or own, lambda own: own):
            layer(X.clone().requires_grad_())
        return f"{sum(sizes) / 1e6:.1f}"

    bench.say("MB kept for the backward pass: " + ", ".join(map(kept, layers.values())))


WORKLOADS = {
    "256 NNLS problems of 30 x 10": partial(against_cvxpylayers, p=None),
    **{f"256 l_{p:g} regressions of 30 x 10": partial(against_cvxpylayers, p=p) for p in (1, 1.5, 3)},
    "256 SDPs of order 6 with 4 constraints": partial(semidefinite, size=BATCH, order=6, count=4),
    "32 matrices of 50 x 40, rank 3, half missing": completion,
}
