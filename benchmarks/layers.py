"""Layers as a training loop uses them: a batch of small problems, forward and backward."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import THREADS, Bench
from torchopt_lab.modules import SVM

AGREEMENT = 1e-3
"""The largest relative difference between gradients, on any one problem, that counts as agreeing."""
# Looser tolerances misplace the margin rows, which spoils the gradient, and the mode `lsmr` is slower.
PEER_SETTINGS: dict[str, dict[str, Any]] = {
    "SCS 1e-5, lsqr": {"eps": 1e-5, "mode": "lsqr"},
    "SCS 1e-6, lsqr": {"eps": 1e-6, "mode": "lsqr"},
    "Clarabel, lsqr": {"solve_method": "Clarabel", "mode": "lsqr"},
    "Clarabel, dense": {"solve_method": "Clarabel", "mode": "dense"},
    "Clarabel, lpgd": {"solve_method": "Clarabel", "mode": "lpgd", "derivative_kwargs": {"tau": 1e-4, "rho": 0}},
}


def svm_layer(bench: Bench, batch: int = 64, count: int = 100, width: int = 20) -> None:
    """Both layers are built untimed, as they would be before training. That spares cvxpylayers its compilation."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    X, incoming = normal(batch, count, width), normal(batch, width + 1)
    y = ((X @ normal(batch, width, 1))[..., 0] + 2 * normal(batch, count)).sign()

    signed_rows, signs, w, b = cp.Parameter((count, width)), cp.Parameter(count), cp.Variable(width), cp.Variable()
    objective = cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - signed_rows @ w - signs * b))
    peer_layer = CvxpyLayer(cp.Problem(cp.Minimize(objective)), [signed_rows, signs], [w, b])

    def peer(rows: Tensor, labels: Tensor, **settings: Any) -> tuple[Tensor, ...]:
        jobs = {"n_jobs_forward": THREADS, "n_jobs_backward": THREADS}
        return peer_layer(rows * labels[..., None], labels, solver_args=settings | jobs)

    def gradient(layer: Callable[[Tensor, Tensor], Any]) -> Tensor:
        rows = X.clone().requires_grad_()
        loss = (torch.column_stack(tuple(layer(rows, y))) * incoming).sum()
        return torch.autograd.grad(loss, rows)[0].flatten(1)

    layers = {"SVM": SVM(C=1.0)} | {f"cvxpylayers, {name}": partial(peer, **own) for name, own in PEER_SETTINGS.items()}
    ours = gradient(layers["SVM"])

    def difference(other: Tensor) -> float:
        return ((other - ours).norm(dim=1) / ours.norm(dim=1)).max().item()

    timings = bench.compare(
        {name: partial(gradient, layer) for name, layer in layers.items()},
        lambda answer: f"gradients within {difference(answer):.1e} of ours",
    )
    seconds = timings.pop("SVM").seconds
    agreeing = [timing.seconds for timing in timings.values() if difference(timing.answer) <= AGREEMENT]
    bench.say(f"{min(agreeing) / seconds:.1f} times the fastest that agrees" if agreeing else "no gradient agrees")


WORKLOADS = {
    "SVM layer, forward and backward, 64 problems of 100 x 20: 10 times cvxpylayers, gradients agreeing": svm_layer,
}
