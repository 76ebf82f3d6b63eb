"""Semidefinite programs: SDPLIB beside sdpa-python, and a differentiable batch beside cvxpylayers."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from benchmarks.harness import THREADS, Bench, data_file
from torchopt_lab import Status
from torchopt_lab.files.formats.sdpa import read_sdpa
from torchopt_lab.modules import SDP


@contextmanager
def _silenced() -> Iterator[None]:
    """SDPA's compiled code prints whatever its options say."""
    sys.stdout.flush()
    saved, sink = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
        os.close(sink)


def sdpa_python(path: Path, tol: float, threads: int) -> Callable[[], dict[str, Any]]:
    """A call that solves the file, which is read beforehand."""
    import sdpap

    problem, pools = sdpap.importsdpa(str(path)), ThreadpoolController()

    def solve() -> dict[str, Any]:
        options = {"print": "no", "epsilonStar": tol, "epsilonDash": tol, "numThreads": threads}
        with _silenced(), pools.limit(limits=threads):
            _, _, outcome, times, _ = sdpap.solve(*problem, options)
        return {**outcome, "compiled_seconds": times["sdpa"]}

    return solve


def sdplib(bench: Bench) -> None:
    folder, ratios, compiled = data_file("sdplib"), {}, []
    table = re.findall(r"^\| (\S+) \| \d+ \| \d+ \| (.+) \|$", (folder / "README.md").read_text(), re.MULTILINE)
    for name, published in table:
        path = folder / f"{name}.dat-s"
        program = read_sdpa(path)
        # The peer is often faster on one thread, so it gets the better of both. Files that take seconds run once.
        contenders = {"ours": partial(SDP().solve, program.C, program.A, program.b)}
        contenders |= {f"{threads} thread(s)": sdpa_python(path, 1e-8, threads) for threads in (1, THREADS)}
        timings = Bench(1).time(contenders)
        setting = min(list(timings)[1:], key=lambda key: timings[key].seconds)
        if timings["ours"].seconds < 1:
            timings = bench.time({key: contenders[key] for key in ("ours", setting)})
        ours, peer = timings["ours"], timings[setting]
        compiled.append(peer.answer["compiled_seconds"] / ours.seconds)
        result, ratios[name] = ours.answer, peer.seconds / ours.seconds
        bench.say(
            f"{name:<9}{published:>18} | {result.objective:14.9g} {Status(int(result.status)).name:<10} "
            f"{result.accuracy:6.0e} {ours.seconds:7.3f} s | sdpa-python {-peer.answer['primalObj']:14.9g} "
            f"{peer.answer['phasevalue']:<10}{peer.seconds:7.3f} s {ratios[name]:5.2f}x"
        )
    worst = min(ratios, key=ratios.__getitem__)
    bench.say(f"geometric mean {geometric_mean(ratios.values()):.2f}x; least {ratios[worst]:.2f}x, on {worst}")
    bench.say(f"beside the compiled call alone, without sdpa-python's checks: {geometric_mean(compiled):.2f}x")


def batch(bench: Bench, size: int = 64, order: int = 20, count: int = 10) -> None:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    generator = torch.Generator().manual_seed(0)

    def symmetric(*shape: int) -> Tensor:
        matrices = torch.randn(*shape, order, order, generator=generator, dtype=torch.float64)
        return (matrices + matrices.mT) / 2

    C, A, weights, root = symmetric(size), symmetric(size, count), symmetric(size), symmetric(size)
    A[:, 0] = torch.eye(order)
    b = (A * (root @ root / order**2)[:, None]).sum((-2, -1))

    def through(layer: Callable[..., Tensor]) -> tuple[Tensor, Tensor]:
        leaves = [part.clone().requires_grad_() for part in (C, A, b)]
        X = layer(*leaves)
        (X * weights).sum().backward()
        return X.detach(), leaves[2].grad

    def peer(**solver_args: Any) -> Callable[[], tuple[Tensor, Tensor]]:
        X = cp.Variable((order, order), PSD=True)
        cost, rows, sides = cp.Parameter((order, order)), cp.Parameter((count, order**2)), cp.Parameter(count)
        problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(cost, X))), [rows @ cp.vec(X, order="C") == sides])
        layer = CvxpyLayer(problem, [cost, rows, sides], [X])
        settings = {"n_jobs_forward": THREADS, "n_jobs_backward": THREADS, **solver_args}
        return lambda: through(lambda C, A, b: layer(C, A.flatten(2), b, solver_args=settings)[0])

    exact = through(lambda *inputs: SDP(tol=1e-12).solve(*inputs).solution.X)

    def accuracy(answer: tuple[Tensor, Tensor]) -> str:
        errors = [(found - true).norm() / true.norm() for found, true in zip(answer, exact, strict=True)]
        return f"error in X {errors[0]:.0e}, in its gradient {errors[1]:.0e}"

    bench.compare(
        {
            "SDP": lambda: through(lambda *inputs: SDP()(*inputs).X),
            "cvxpylayers, SCS to 1e-8": peer(eps=1e-8),
            "cvxpylayers, SCS to 1e-6": peer(eps=1e-6),
            "cvxpylayers, SCS to 1e-4": peer(eps=1e-4),
        },
        accuracy,
    )


def barrier(bench: Bench) -> None:
    for name in ("truss1", "control1", "theta1", "mcp100"):
        program = read_sdpa(data_file(f"sdplib/{name}.dat-s"))
        layers = {method: SDP(method=method, tol=1e-5) for method in ("primal-dual", "barrier")}
        default, own = bench.time({key: partial(layer.solve, *program[:3]) for key, layer in layers.items()}).values()
        ranks, order = own.answer.update_ranks[0], sum(map(abs, program.sizes)) + 2
        bench.say(
            f"{name:<9} accuracy {own.answer.accuracy:.0e} in {own.answer.iterations} steps, {own.seconds:.3f} s; "
            f"mean update rank {sum(ranks) / len(ranks) / order:.0%} of full; primal-dual {default.seconds:.3f} s"
        )


WORKLOADS = {
    "SDPLIB": sdplib,
    "batch of 64 problems with n = 20 and m = 10, forward and backward": batch,
    "barrier method": barrier,
}
