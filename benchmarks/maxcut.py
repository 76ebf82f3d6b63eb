"""MaxCut: the Gset graphs beside pymanopt and sdpa-python, their cuts, and the memory of a large graph."""

import math
import re
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from benchmarks.harness import THREADS, Bench, data_file, in_fresh_process
from benchmarks.sdp import sdpa_python
from torchopt_lab import Status
from torchopt_lab.files.formats.graph import read_graph
from torchopt_lab.maxcut import cut_matrix
from torchopt_lab.maxcut.certificate import Certifier
from torchopt_lab.maxcut.problem import Costs, read_inputs, row_dot
from torchopt_lab.modules import MaxCutSDP

_TOL = 1e-6


def _matrix(name: str) -> Tensor:
    graph = read_graph(data_file(f"gset/{name}.txt"))
    return cut_matrix(graph.edges, graph.weights, graph.vertices)


def _best_known() -> dict[str, int]:
    table = data_file("gset/README.md").read_text()
    return {name: int(cut) for name, cut in re.findall(r"^\| (G\d+) \|.*\| (\d+) \|$", table, re.MULTILINE)}


def _pymanopt(C: Tensor, rank: int, slope: float) -> Tensor | None:
    """Trust regions with exact derivatives, and then the certificate that MaxCutSDP uses. None if that fails."""
    import pymanopt

    costs = Costs(read_inputs(C))
    rows, cols, values = (part.numpy() for part in costs.entries)
    D = scipy.sparse.csr_array((values, (rows, cols)), C.shape)
    manifold = pymanopt.manifolds.Oblique(rank, costs.order)
    on_manifold = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        on_manifold(lambda Y: -0.5 * np.vdot(Y.T, D @ Y.T)),
        euclidean_gradient=on_manifold(lambda Y: -(D @ Y.T).T),
        euclidean_hessian=on_manifold(lambda Y, H: -(D @ H.T).T),
    )
    start = np.random.default_rng(0).standard_normal((costs.order, rank)).T
    Y, certifier = start / np.linalg.norm(start, axis=0), Certifier(costs, 0)
    for tightening in (1, 0.1, 0.01):
        least = slope * tightening * np.linalg.norm(values)
        Y = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=least).run(problem, initial_point=Y).point
        V = torch.from_numpy(Y.T.copy())[None]
        y = row_dot(costs.times(V), V)
        objective = costs.trace + y.sum()
        if costs.gap(objective, costs.trace + certifier.within(y, 0.9 * _TOL * objective).sum()) <= _TOL:
            return objective
    return None


def relaxation(bench: Bench) -> None:
    ratios = []
    for name in _best_known():
        C = _matrix(name)
        ranks = 16, 24, math.ceil(math.sqrt(2 * len(C))) + 1
        # The peer's settings are chosen for each graph, from one trial of each.
        trials = Bench(1).time(
            {rank: partial(_pymanopt, C, rank, 1e-5) for rank in ranks if rank > 16 or len(C) < 2000}
        )
        rank = min((rank for rank in trials if trials[rank].answer is not None), key=lambda rank: trials[rank].seconds)
        ours, peer = bench.time(
            {"ours": partial(MaxCutSDP().solve, C), "peer": partial(_pymanopt, C, rank, 1e-5)}
        ).values()
        ratios.append(peer.seconds / ours.seconds)
        bench.say(
            f"{name:<4}{ours.answer.objective:11.4f} gap {ours.answer.gap:.0e} {ours.seconds:6.3f} s | pymanopt, rank "
            f"{rank}: {peer.answer.item():11.4f} {peer.seconds:6.3f} s {ratios[-1]:5.1f}x"
        )
    bench.say(f"geometric mean {geometric_mean(ratios):.2f}x")


def interior_point(bench: Bench) -> None:
    def value(answer: Any) -> str:
        return f"{-answer['primalObj'] if isinstance(answer, dict) else answer.objective:.4f}"

    path = data_file("sdplib/maxG11.dat-s")
    peers = {f"sdpa-python, {threads} thread(s)": sdpa_python(path, _TOL, threads) for threads in (1, THREADS)}
    bench.compare({"MaxCutSDP": partial(MaxCutSDP().solve, _matrix("G11")), **peers}, value)


def cuts(bench: Bench) -> None:
    layer = MaxCutSDP()
    for name, best in _best_known().items():
        C = _matrix(name)
        (timing,) = bench.time({name: partial(layer.round, C, layer(C))}).values()
        cut = timing.answer.value.item()
        bench.say(f"{name:<4}{cut:7.0f} of {best:6} ({1 - cut / best:.2%} short), rounded in {timing.seconds:.2f} s")


def multiplicative_weights(bench: Bench) -> None:
    C = _matrix("G14")
    layers = {"low-rank": MaxCutSDP(tol=1e-2)}
    layers |= {
        name: MaxCutSDP(method="multiplicative-weights", estimator=name) for name in ("variance-reduced", "sketched")
    }
    bench.compare(
        {name: partial(layer.solve, C) for name, layer in layers.items()},
        lambda result: f"gap {result.gap:.1e} after {result.iterations} steps",
    )


def _solve_large(vertices: int, edges: int) -> str:
    C = cut_matrix(np.random.default_rng(0).integers(vertices, size=(2, edges)), np.ones(edges), vertices)
    layer = MaxCutSDP(tol=1e-3)
    result = layer.solve(C)
    cut = layer.round(C, result.solution).value
    status = Status(int(result.status)).name
    return f"{status}, gap {result.gap:.1e} in {result.seconds:.1f} s, value {result.objective:.0f}, cut {cut:.0f}"


def large(bench: Bench) -> None:
    outcome, peak = in_fresh_process(_solve_large, 100_000, 500_000)
    bench.say(f"{outcome}; peak memory {peak:.2f} GB, rounding included")


WORKLOADS = {
    "Gset relaxations to a certified 1e-6": relaxation,
    "G11 beside an interior-point solver": interior_point,
    "Gset cuts": cuts,
    "multiplicative weights on G14": multiplicative_weights,
    "large graph of 100,000 vertices and 500,000 edges": large,
}
