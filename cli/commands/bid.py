"""Replays a log of second-price auctions with a bidder that keeps a return-on-spend target and a budget."""

import argparse

import numpy as np

from torchopt_lab import InputError
from torchopt_lab.bidding.problem import POLICIES
from torchopt_lab.bidding.solve import Replay
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure
from torchopt_lab.files.tables.writer import write_beside
from torchopt_lab.files.tasks.auctions import AuctionLog, read_auctions
from torchopt_lab.modules import RoSBidder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=options.InputFile, metavar="LOG", help="one auction per line, with the columns value and rival_bid")
    add("--ros", type=options.positive, required=True, metavar="TARGET", help="the least value per unit of spend")
    add("--budget", type=options.not_negative, metavar="B", help="the most to spend (default: no limit)")
    add("--method", choices=list(POLICIES), default="pacer", help="the default, or a published policy")
    add("--value", metavar="COLUMN", help="the column of values, if it has another name")
    add("--rival-bid", metavar="COLUMN", help="the column of the highest rival bids, if it has another name")
    add("--out", type=options.TableFile, metavar="FILE", help="write the log with each bid, win and payment")
    options.add_plot(parser, "value, spend and slack over the rounds")
    options.add_reading(parser)


def run(job: Job) -> None:
    args = job.args
    log = read_auctions(job.read(args.log), args.value, args.rival_bid)
    result = _bidder(job, log).replay(job.tensor(log.values), job.tensor(log.rival_bids), time_limit=job.time_limit())
    bids, won, payments = (part.cpu().numpy() for part in result.solution)
    if not log.has_bids:
        log.check_payments(np.where(won > 0, bids, np.inf), "the bid that wins this auction in the replay")
    _report(job, log, result)
    if args.out:
        added = {"bid": bids, "won": won.astype(np.int64), "payment": payments}
        played = np.arange(len(bids)) < result.rounds
        names = dict(zip(log.columns, ("value", "rival_bid"), strict=True))
        write_beside(args.out, log.table.take(played), {name: cells[played] for name, cells in added.items()}, names)
        job.report.say(f"Wrote {args.out}")
    if args.plot:
        _plot(args, result, (log.values * won)[: result.rounds].cumsum(), payments[: result.rounds].cumsum())


def _bidder(job: Job, log: AuctionLog) -> RoSBidder:
    args, largest = job.args, 1.0
    if args.method != "pacer":
        if args.method.endswith("-budget") != (args.budget is not None):
            wanted = "needs --budget" if args.budget is None else f"keeps no budget. Use --method {args.method}-budget"
            raise InputError(f"--method {args.method} {wanted}.")
        largest = float(max(log.values.max() / args.ros, log.rival_bids.max())) or 1.0
        job.report.note(f"The published policies need the largest amount in advance; the log's is {figure(largest)}.")
    return RoSBidder(len(log.values), args.ros, args.budget, method=args.method, max_amount=largest).to(job.device)


def _report(job: Job, log: AuctionLog, result: Replay) -> None:
    args, report = job.args, job.report
    value, spend, lowest = result.objective.item(), result.spend.item(), result.lowest_slack.item()
    wins, achieved = int(result.solution.allocations.sum()), value / spend if spend else None
    report.outcome(result)
    report.record(value=value, spend=spend, share=result.share, ros=achieved, rounds=result.rounds, wins=wins)
    report.record(slack=result.slack, lowest_slack=lowest, remaining_budget=result.remaining_budget)
    stopped = "" if result.rounds == len(log.values) else f" (stopped early; the log has {len(log.values):,})"
    report.say(f"Won {wins:,} of {result.rounds:,} auctions{stopped}")
    report.say(f"Value {figure(value)}: {result.share.item():.1%} of the hindsight optimum, {figure(_optimum(result))}")
    report.say(f"Spend {figure(spend)}" + ("" if args.budget is None else f" of a budget of {figure(args.budget)}"))
    if achieved is not None:
        report.say(f"Return on spend {figure(achieved)}, against a target of {figure(args.ros)}")
    verdict = "held after every round" if lowest >= 0 else "was missed" + (" for a while" if result.slack >= 0 else "")
    report.say(f"Lowest slack (value / target - spend) {figure(lowest)}: the target {verdict}")


def _optimum(result: Replay) -> float:
    assert result.bound is not None
    return result.bound.item()


def _plot(args: argparse.Namespace, result: Replay, value: np.ndarray, spend: np.ndarray) -> None:
    rounds = np.arange(1, len(value) + 1)
    with plots.drawing(args.plot, panels=2) as (totals, slack):
        totals.plot(rounds, value, color="C0", label="value")
        totals.axhline(_optimum(result), color="C0", linestyle=":", label="hindsight optimum")
        totals.plot(rounds, spend, color="C1", label="spend")
        if args.budget is not None and args.budget <= 2 * _optimum(result):
            totals.axhline(args.budget, color="C1", linestyle=":", label="budget")
        totals.set(xlabel="round", ylabel="total so far")
        totals.legend()
        slack.plot(rounds, value / args.ros - spend, color="C2")
        slack.axhline(0, color="black", linewidth=1)
        slack.set(xlabel="round", ylabel="slack: value / target - spend")
