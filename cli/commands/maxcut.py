"""Splits a graph's vertices in two so that the edges between the sides weigh much, and bounds the best such cut."""

import argparse

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.files.formats.edges import Columns
from torchopt_lab.files.formats.graph import FORMATS, read_graph
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.maxcut import cut_matrix
from torchopt_lab.maxcut.multiplicative_weights import ESTIMATORS
from torchopt_lab.maxcut.solve import DEFAULT_TOL
from torchopt_lab.modules.maxcut import MaxCutSDP

_NAMES_SHOWN = 20
_LARGE, _LARGE_TOL = 10_000, 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file", type=options.InputFile, metavar="FILE", help="a Gset, Matrix Market or DIMACS file, or a table of edges"
    )
    add("--format", choices=FORMATS, help="if it is not detected")
    add("--source", metavar="COLUMN", help="in a table, one end of each edge")
    add("--target", metavar="COLUMN", help="and the other end")
    weights = parser.add_mutually_exclusive_group()
    weights.add_argument("--weight", metavar="COLUMN", help="and its weight, of any sign")
    weights.add_argument("--unweighted", action="store_true", help="let every edge weigh 1")
    add("--method", choices=list(DEFAULT_TOL), default="low-rank", help="(default low-rank)")
    add("--estimator", choices=ESTIMATORS, default=ESTIMATORS[0], help="for multiplicative-weights")
    options.add_limits(parser, "the relaxation's gap (default 1e-6; 1e-3 above 10,000 vertices)")
    add("--trials", type=options.whole(1), default=100, metavar="N", help="random hyperplanes (default 100)")
    add("--sweeps", type=options.whole(0), default=200, metavar="N", help="passes of local search (default 200)")
    add("--out", type=options.TableFile, metavar="FILE", help="write each vertex and its side")
    options.add_plot(parser, "the vertices' vectors, coloured by side")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    columns = Columns(args.source, args.target, args.weight, args.unweighted)
    graph = read_graph(args.file, options.read_options(args), columns, args.format)
    report.follow(args.file, graph.notes)
    C = cut_matrix(job.tensor(graph.edges, torch.long), job.tensor(graph.weights), graph.vertices)
    tol = args.tol or max(DEFAULT_TOL[args.method], _LARGE_TOL if graph.vertices > _LARGE else 0)
    result = MaxCutSDP(
        method=args.method,
        estimator=args.estimator,
        tol=tol,
        max_iter=args.max_iter,
        time_limit=job.time_limit(0.7),
        seed=args.seed,
    ).solve(C)
    require_answer(result, "Check the weights for extreme values.")
    rounder = MaxCutSDP(time_limit=0 if result.interrupted else job.time_limit(), seed=args.seed)
    second = (rounder.round(C, result.solution, trials=args.trials, sweeps=args.sweeps).signs < 0).cpu().numpy()
    assert result.bound is not None
    cut, bound = graph.weights[second[graph.edges[0]] != second[graph.edges[1]]].sum(), float(result.bound)
    names = np.array(graph.names or [str(vertex + 1) for vertex in range(graph.vertices)], dtype=object)
    sides = [names[~second].tolist(), names[second].tolist()]

    report.say(
        f"{graph.vertices:,} vertices and {len(graph.weights):,} edges of total weight {figure(graph.weights.sum(), 7)}"
    )
    share = f", at least {np.floor(1000 * cut / bound) / 1000:.1%} of the best" if 0 < cut <= bound else ""
    report.say(f"Cut: {figure(cut, 7)}{share}")
    report.say(f"Upper bound on every cut: {figure(bound, 7)}" + (" (estimated)" if result.estimated else ""))
    report.say(f"Relaxation: {figure(float(result.objective), 7)}, {report.outcome(result)}")
    if result.stalled:
        report.note("Rounding errors stopped the relaxation short of the tolerance; more steps would not help.")
    for number, side in enumerate(sides, 1):
        report.say(f"Side {number} ({len(side):,}): {listing(side, _NAMES_SHOWN)}")
    report.record(cut=cut, sides=sides, vertices=graph.vertices, edges=len(graph.weights))
    report.record(estimated=result.estimated, stalled=result.stalled)
    if args.out:
        job.write([("vertex", names.tolist()), ("side", second + 1)], "the sides")
    if args.plot:
        _plot(args.plot, result.solution, second, names)


def _plot(path: str, V: Tensor, second: np.ndarray, names: np.ndarray) -> None:
    points = torch.nn.functional.pad(V @ torch.linalg.eigh(V.T @ V).eigenvectors.flip(1), (0, 1))[:, :2].cpu().numpy()
    with plots.drawing(path, height=6) as axes:
        for number, side in enumerate((~second, second), 1):
            axes.scatter(*points[side].T, s=30 if len(names) < 200 else 4, label=f"side {number}")
        if len(names) <= 50:
            for name, point in zip(names, points, strict=True):
                axes.annotate(plots.label(name), point, xytext=(4, 4), textcoords="offset points")
        axes.set(xlabel="first principal axis of the relaxation", ylabel="second", xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
        axes.legend()
