"""Chooses the items with the most reward, less a penalty on the mean load above the capacity."""

import argparse

from torch import Tensor

from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.cutting.outer_approximation import METHODS
from torchopt_lab.files.tasks.items import read_items
from torchopt_lab.mip.choice import BACKENDS
from torchopt_lab.modules.knapsack import StochasticKnapsack

_ITEMS_SHOWN = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenarios", type=options.InputFile, metavar="SCENARIOS", help="weights: a row per scenario, a column per item")
    add("--rewards", type=options.InputFile, required=True, metavar="FILE", help="name,value lines, a column or a row")
    add("--capacity", type=options.not_negative, required=True, metavar="Q", help="the load that costs nothing")
    add("--penalty", type=options.not_negative, required=True, metavar="C", help="the cost of each unit above it")
    add("--method", choices=["auto", *METHODS], default="auto", help="all but stochastic give a proof (default auto)")
    add("--backend", choices=list(BACKENDS), default="cbc", help="the integer solver (default cbc)")
    add("--out", type=options.TableFile, metavar="FILE", help="write every item, and whether it is selected")
    options.add_plot(parser, "the selected items' load over the scenarios")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    names, rewards, scenarios = read_items(job.read(args.scenarios), job.read(args.rewards))
    rewards, scenarios = rewards.to(job.device), scenarios.to(job.device)
    layer = StochasticKnapsack(
        args.capacity,
        args.penalty,
        method=args.method,
        backend=args.backend,
        time_limit=job.time_limit(default=job.seconds + 60),
        seed=args.seed,
    )
    result = layer.solve(rewards, scenarios)
    require_answer(result, "Try the other --backend.")
    choice, weights = result.solution, scenarios.mean(0).tolist()
    loads, reward = scenarios @ choice, (rewards @ choice).item()
    cost = args.penalty * (loads - args.capacity).clamp(min=0).mean().item()
    overloaded = (loads > args.capacity).double().mean().item()
    taken = choice.nonzero()[:, 0].tolist()

    report.record(selected=[names[index] for index in taken], reward=reward, expected_penalty=cost)
    report.record(mean_load=loads.mean(), overload_share=overloaded)
    report.say(
        f"Selected {len(taken):,} of {len(names):,} items on {len(scenarios):,} scenarios: {report.outcome(result)}"
    )
    report.say(
        f"Expected value {figure(result.objective.item(), 6)}: "
        f"reward {figure(reward, 6)} less expected penalty {figure(cost, 6)}"
    )
    report.say(
        f"Mean load {figure(loads.mean().item())}; "
        f"over the capacity of {figure(args.capacity, 6)} in {overloaded:.1%} of scenarios"
    )
    if taken:
        report.say()
        shown = [(names[index], rewards[index].item(), weights[index]) for index in taken[:_ITEMS_SHOWN]]
        report.table(["item", "reward", "mean weight"], shown)
    if len(taken) > _ITEMS_SHOWN:
        report.say(f"and {len(taken) - _ITEMS_SHOWN:,} more, which --out and --json list")
    if args.out:
        columns = names, choice.long().tolist(), rewards.tolist(), weights
        job.write(list(zip(("item", "selected", "reward", "mean_weight"), columns, strict=True)), "the items")
    if args.plot:
        _plot(args.plot, loads, args.capacity)


def _plot(path: str, loads: Tensor, capacity: float) -> None:
    with plots.drawing(path) as axes:
        axes.hist(loads.cpu().numpy(), bins="rice" if len(loads) < 100_000 else 100)
        axes.axvline(capacity, color="black", linewidth=1, label="capacity")
        axes.set(xlabel="load of the selected items", ylabel="scenarios")
        axes.legend(frameon=False)
