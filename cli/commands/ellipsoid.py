"""Finds the ellipsoid of least volume that covers the rows of a table, and scores points by it: above 1 is outside."""

import argparse
import math

import numpy as np
from torch import Tensor

from torchopt_lab import InputError
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.ellipsoid import Ellipsoid, EllipsoidResult
from torchopt_lab.ellipsoid.geometry import outline
from torchopt_lab.ellipsoid.methods import DEFAULT_MAX_ITER
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tables.writer import write_beside
from torchopt_lab.files.tasks.points import Points, read_like, read_points, row_names
from torchopt_lab.linalg.whitening import DependentColumns
from torchopt_lab.modules.ellipsoid import CoveringEllipsoid

_SHOWN = 15
_DRAWN = 20_000
_ON_BOUNDARY = 1e-5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("points", type=options.InputFile, metavar="POINTS", help="one point per line; a text column names them")
    add("--centered", action="store_true", help="fix the centre at the origin")
    options.add_ignore(parser, "columns that are not coordinates")
    add("--score", type=options.InputFile, metavar="FILE", help="new points to score")
    add("--out", type=options.TableFile, metavar="FILE", help="write the points, or those of --score, with scores")
    options.add_plot(parser, "the points and the ellipsoid, on the first two coordinates")
    add("--method", choices=list(DEFAULT_MAX_ITER), default="working-set", help="(default working-set)")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--fraction", type=options.positive, help="sampled: the share of points kept (default 0.1)")
    size.add_argument("--threshold", type=options.positive, help="sampled: or the leverage left out")
    add("--sketched", action="store_true", help="sampled: estimate the leverage scores from a sketch")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report, table = job.args, job.report, job.read(job.args.points)
    points = read_points(table, args.ignore)
    new_table = job.read(args.score) if args.score else None
    new = None if new_table is None else read_like(new_table, table, points)
    X = job.tensor(points.values)
    result = _solve(job, X, points.names)
    ellipsoid = result.solution
    scores = ellipsoid.score(X)
    boundary = scores >= scores.max() * (1 - _ON_BOUNDARY)

    report.say(f"Covered {len(X):,} points in {X.shape[1]} dimension(s): {report.outcome(result)}")
    _describe(job, result, points.names)
    touching = boundary.nonzero()[:, 0]
    rows = touching[result.weights[touching].argsort(descending=True, stable=True)].tolist()
    names, weights = row_names(table, points.labels, rows), result.weights[rows].tolist()
    report.record(points=len(X), boundary=_records(rows, names, "weight", weights))
    report.say(f"{len(rows):,} point(s) lie on the boundary{_first(len(rows))}")
    report.table(["point", "weight"], list(zip(names, weights, strict=True))[:_SHOWN])

    written, added = table, {"score": scores, "boundary": boundary.long(), "weight": result.weights}
    if new_table is not None and new is not None:
        written, added = new_table, _score(job, ellipsoid, new_table, new)
    if args.out:
        write_beside(args.out, written, {name: cells.cpu().numpy() for name, cells in added.items()})
        report.say()
        report.say(f"Wrote {args.out}")
    if args.plot:
        _plot(args.plot, ellipsoid, points, boundary.cpu().numpy(), new)


def _solve(job: Job, X: Tensor, names: list[str]) -> EllipsoidResult:
    args, least = job.args, X.shape[1] + (not job.args.centered)
    if len(X) < least:
        raise InputError(
            f"{args.points} has {len(X)} point(s), but {X.shape[1]} coordinates need at least {least}. "
            "Add points, or --ignore columns."
        )
    layer = CoveringEllipsoid(
        args.centered,
        method=args.method,
        threshold=args.threshold,
        fraction=args.fraction,
        scores="sketched" if args.sketched else "exact",
        time_limit=job.time_limit(),
        seed=args.seed,
    )
    try:
        result = layer.solve(X)
    except DependentColumns as error:
        raise InputError(
            f"The points of {args.points} lie in a subspace, so no ellipsoid is least: {error.cause(names)}. "
            "Pass a column to --ignore."
        ) from error
    require_answer(result, "Try the default --method.")
    return result


def _describe(job: Job, result: EllipsoidResult, names: list[str]) -> None:
    report, ellipsoid = job.report, result.solution
    (lengths, directions), log_volume = ellipsoid.axes(), ellipsoid.log_volume().item()
    report.record(coordinates=names, center=ellipsoid.center, shape=ellipsoid.shape, log_volume=log_volume)
    report.record(semi_axes=lengths, directions=directions, volume_gap=result.volume_gap)
    report.record(sample_size=result.sample_size, left_out=result.outside)
    volume = figure(math.exp(log_volume)) if abs(log_volume) < 700 else f"exp({log_volume:.1f})"
    report.say(f"Volume {volume}, at most {100 * result.volume_gap.item():.2g}% above the least")
    if result.sample_size is not None and result.outside is not None:
        report.say(
            f"The ellipsoid of the {int(result.sample_size):,} sampled points left {int(result.outside):,} out"
            + (", and was stretched to cover them" if result.outside else "")
        )
    axes = min(len(names), 6)
    rows = zip(names, ellipsoid.center.tolist(), *directions[:axes].round(decimals=4).tolist(), strict=True)
    report.say()
    report.table(
        ["", "centre", *(f"axis {number + 1}" for number in range(axes))],
        [*list(rows)[: 2 * _SHOWN], ("(half-length)", None, *lengths[:axes].tolist())],
    )
    if len(names) > axes:
        report.say("These are the longest axes; --json has everything.")
    report.say()


def _score(job: Job, ellipsoid: Ellipsoid, table: Table, new: Points) -> dict[str, Tensor]:
    scores = ellipsoid.score(job.tensor(new.values))
    outside = scores > 1
    rows = scores.argsort(descending=True, stable=True)[: int(outside.sum())].tolist()
    names, far = row_names(table, new.labels, rows), scores[rows].tolist()
    job.report.record(scores=scores, outside=_records(rows, names, "score", far))
    job.report.say()
    job.report.say(f"{len(rows):,} of the {len(scores):,} point(s) of {table.path} lie outside{_first(len(rows))}")
    if rows:
        job.report.table(["point", "score"], list(zip(names, far, strict=True))[:_SHOWN])
    return {"score": scores, "outside": outside.long()}


def _records(rows: list[int], names: list[str], key: str, values: list[float]) -> list[dict[str, object]]:
    return [{"row": row + 1, "point": name, key: value} for row, name, value in zip(rows, names, values, strict=True)]


def _first(count: int) -> str:
    return f"; the top {_SHOWN}:" if count > _SHOWN else ""


def _plot(path: str, ellipsoid: Ellipsoid, points: Points, boundary: np.ndarray, new: Points | None) -> None:
    def plane(values: np.ndarray) -> np.ndarray:
        return np.pad(values[:: math.ceil(len(values) / _DRAWN), :2], ((0, 0), (0, 1)))[:, :2].T

    names = points.names
    with plots.drawing(path, height=5.5) as axes:
        axes.scatter(*plane(points.values), s=6, color="0.6", label="points")
        axes.scatter(*plane(points.values[boundary]), s=24, color="C3", label="on the boundary")
        if new is not None:
            axes.scatter(*plane(new.values), s=20, marker="x", color="C2", label="scored")
        axes.plot(*plane(outline(ellipsoid).cpu().numpy()), label="its shadow" if len(names) > 2 else "ellipsoid")
        axes.set(xlabel=plots.label(names[0]), ylabel=plots.label(names[1]) if len(names) > 1 else "")
        axes.figure.legend(loc="outside upper center", ncols=4, frameon=False)
