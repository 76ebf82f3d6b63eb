"""Maximises C . X subject to A_k . X = b_k and X positive semidefinite. The objective has SDPLIB's sign."""

import argparse

from torchopt_lab import Status
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import require_answer
from torchopt_lab.files.formats.sdpa import read_sdpa, write_solution
from torchopt_lab.modules.sdp import SDP
from torchopt_lab.semidefinite import SDPResult
from torchopt_lab.semidefinite.solve import MAX_ITER

_PROOFS = {
    Status.INFEASIBLE: (
        "Infeasible: no X meets the constraints (SDPLIB calls this dual infeasible).",
        "The proof is a ray y with sum_k y_k A_k positive semidefinite and b . y = -1.",
    ),
    Status.UNBOUNDED: (
        "Unbounded, if any X is feasible: no y meets the dual constraint (SDPLIB calls this primal infeasible).",
        "The proof is a positive semidefinite ray X with A_k . X = 0 and C . X = 1.",
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=options.InputFile, metavar="FILE", help="in the SDPA sparse format (.dat-s), compressed or not")
    add("--method", choices=list(MAX_ITER), default="primal-dual", help="(default primal-dual)")
    options.add_limits(parser, "the relative residuals and gap to reach (default 1e-8; barrier 1e-5)")
    add("--out", type=options.TableFile, metavar="FILE", help="write y, X and S, or the ray, as a table")
    add("--encoding", help="the file's, such as cp1251, if it is not detected")
    options.add_plot(parser, "the accuracy at each step")


def run(job: Job) -> None:
    args, report = job.args, job.report
    program = read_sdpa(args.file, args.encoding, job.device)
    report.follow(args.file, program.notes)
    layer = SDP(method=args.method, tol=args.tol, max_iter=args.max_iter, time_limit=job.time_limit())
    result = layer.solve(program.C, program.A, program.b)
    require_answer(result, "Check the file for extreme values, or rescale the problem.")
    outcome, order = report.outcome(result), sum(map(abs, program.sizes))
    report.say(f"{len(program.b):,} constraint(s) on a matrix of order {order:,} in {len(program.sizes):,} block(s)")
    for line in _PROOFS.get(Status(int(result.status))) or _summary(result, outcome):
        report.say(line)
    if result.dependent:
        report.note(f"{int(result.dependent):,} constraint(s) are combinations of the others.")
    fields = "primal_residual", "dual_residual", "accuracy", "stalled", "dependent"
    report.record(constraints=len(program.b), blocks=program.sizes, **{name: getattr(result, name) for name in fields})
    if result.update_ranks is not None:
        report.record(update_ranks=result.update_ranks[0])
    if args.out:
        X, y, S = result.solution
        write_solution(args.out, list(X), y, list(S))
        report.say(f"Wrote y, X and S to {args.out}")
    if args.plot:
        with plots.drawing(args.plot) as axes:
            axes.semilogy(range(1, result.iterations + 1), [float(record.error) for record in result.history], ".-")
            axes.set(xlabel="step", ylabel="the largest of the relative residuals and gap")


def _summary(result: SDPResult, outcome: str) -> list[str]:
    if result.stalled:
        outcome = f"stalled short of the tolerance, at accuracy {result.accuracy:.1e},"
    bound = f"{result.bound:.9g}" if result.bound is not None and result.bound.isfinite() else "none yet"
    return [
        f"Objective: {result.objective:.9g}, {outcome} after {result.iterations} steps",
        f"Upper bound: {bound}",
        f"Relative residuals: primal {result.primal_residual:.1e}, dual {result.dual_residual:.1e}",
    ]
