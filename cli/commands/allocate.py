"""Chooses vaccination sites and shares out doses to save the most lives, within fairness limits.

The figures are model projections.
"""

import argparse
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchopt_lab import InputError, Status, load
from torchopt_lab.cli import options, plots
from torchopt_lab.cli.job import Job
from torchopt_lab.cli.report import figure, require_answer
from torchopt_lab.cli.shipped import config_file
from torchopt_lab.core.atomic import check_writable
from torchopt_lab.epidemic.forecast import on_forecast_date
from torchopt_lab.files.tables.labels import listing
from torchopt_lab.files.tables.writer import write_table
from torchopt_lab.files.tasks import campaign
from torchopt_lab.files.tasks.campaign import Config, Epidemic, NamedPlaces
from torchopt_lab.modules import DELPHI, VaccineAllocation
from torchopt_lab.vaccine import Outlook, Plan, PlanResult
from torchopt_lab.vaccine.places import unwrapped
from torchopt_lab.vaccine.plan import distances, people_served, supply_per_site
from torchopt_lab.vaccine.stress import RATES, advantage_range

_OUTPUTS = ("sites.csv", "assignments.csv", "doses.csv")
_REGIONS_SHOWN, _SITES_LISTED, _SITES_LABELLED = 15, 5, 20
"""Few enough for one screen, one line and one map."""
_DEFAULT_SECONDS = 300.0
"""The planner's own default."""
_PLAN_TIME_SHARE = 0.7
"""Of the time limit. The baselines, whose site counts are given, take the rest."""


class _Problem(NamedTuple):
    regions: list[str]
    groups: list[str]
    outlook: Outlook
    candidates: NamedPlaces
    counties: NamedPlaces


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--config",
        type=config_file,
        required=True,
        metavar="FILE",
        help="the campaign and its tables, in YAML; `vaccine_allocation` is a shipped example",
    )
    add("--fit", type=options.InputFile, metavar="MODEL", help="take the epidemic from `forecast --save`")
    add("--out", metavar="FOLDER", help=f"where to write {', '.join(_OUTPUTS)}")
    add("--stress", action="store_true", help="see how the gain holds when each region's rates are off by up to 20%%")
    options.add_plot(parser, "a map of the sites and their counties")
    options.add_reading(parser)


def run(job: Job) -> None:
    args, report = job.args, job.report
    config = campaign.read_config(args.config, needs_epidemic=args.fit is None)
    _check_outputs(job, config)
    problem = _read(job, config)
    eligible = campaign.eligible_groups(config, problem.groups)
    fixed = campaign.fixed_sites(config, problem.candidates, problem.regions)
    inputs = problem.outlook, problem.candidates.places, problem.counties.places

    def planner(share: float) -> VaccineAllocation:
        return VaccineAllocation(
            **config.settings, eligible=eligible, time_limit=job.time_limit(share, _DEFAULT_SECONDS)
        )

    try:
        model = planner(_PLAN_TIME_SHARE)
        result = model.plan(*inputs, fixed=fixed)
    except InputError as error:
        raise InputError(f"{config.path}: {error}") from error
    require_answer(result, "Try `backend: highs` in the configuration.")
    outcome = report.outcome(result)
    report.record(conflicts=result.conflicts)
    if result.solution is None:
        report.say(f"No plan exists, since these cannot hold together: {', '.join(result.conflicts or ())}")
        report.say(f"Change one of them in {config.path}; `null` lifts a limit under `fairness`. Nothing was written.")
        return
    plan = Plan(*(part.cpu() for part in result.solution))
    baselines = {} if result.interrupted else planner(1.0).baselines(*inputs)
    if args.out:
        _write(Path(args.out), problem, plan)
    wrote = f"; wrote {', '.join(_OUTPUTS)} in {args.out}" if args.out else ""
    report.say(f"Opened {len(plan.sites):,} of {len(problem.candidates.names):,} sites for {config.days} days{wrote}")
    report.say(f"The plan {'is ' * (result.status == Status.OPTIMAL)}{outcome}; every limit was checked on it.")
    report.say("These are model projections, and depend heavily on the course that the epidemic is given.")
    _show(job, problem, plan, result, baselines)
    if args.stress and baselines and (top := baselines["top_cities"].solution) is not None:
        _show_stress(job, model, problem.outlook, torch.stack([result.solution.doses, top.doses]))
    if args.plot:
        _plot(args.plot, problem, plan)


def _check_outputs(job: Job, config: Config) -> None:
    args, outputs = job.args, [job.args.plot] if job.args.plot else []
    if args.out and os.path.isdir(args.out):
        outputs += [check_writable(Path(args.out, name)) for name in _OUTPUTS]
    elif args.out and check_writable(args.out).exists():
        raise InputError(f"{args.out} is a file, but --out names a folder. Choose another name.")
    inputs = {os.path.realpath(path) for path in (config.path, args.fit, *config.tables.values()) if path}
    for path in (path for path in outputs if os.path.realpath(path) in inputs):
        raise InputError(f"{path} is also read by this command, and would be lost. Write elsewhere.")


def _read(job: Job, config: Config) -> _Problem:
    tables = {name: job.read(path) for name, path in config.tables.items()}
    if job.args.fit:
        epidemic, detection = _from_fit(job)
        groups, ages = campaign.read_ages(tables["ages"], epidemic.regions)
    else:
        groups, ages = campaign.read_ages(tables["ages"], campaign.epidemic_regions(tables["epidemic"]))
        epidemic, detection = campaign.read_epidemic(tables["epidemic"], ages.sum(1)), config.detection
    regions, parameters, state, today = epidemic
    fatality = campaign.read_fatality(tables["outcomes"], groups)
    try:
        outlook = Outlook.from_delphi(
            parameters, state, today, days=config.days, ages=job.tensor(ages), fatality=fatality, detection=detection
        )
    except InputError as error:
        raise InputError(f"{config.path}: {error}") from error
    candidates = campaign.read_places(tables["candidates"], regions, ("city", "site", "name"))
    counties = campaign.read_places(tables["counties"], regions, ("county", "fips", "name"))
    campaign.check_axes(config, candidates.places, counties.places)
    for place in np.setdiff1d(np.arange(len(regions)), candidates.places.region):
        job.report.note(f"{tables['candidates'].path} has no site in {regions[place]}.")
    return _Problem(regions, groups, outlook, candidates, counties)


def _from_fit(job: Job) -> tuple[Epidemic, float]:
    model = load(job.args.fit)
    if not isinstance(model, DELPHI) or not {"regions", "date"} <= set(model.metadata):
        raise InputError(f"{job.args.fit} was not written by `torchopt-lab forecast --save`. Give such a file.")
    fit = model.to(job.device).fitted
    kept, parameters, state = on_forecast_date(fit, model.detection)
    names = np.array(model.metadata["regions"], dtype=object)
    job.report.note(f"Day 1 of the plan is the day after {model.metadata['date']}, the date of the fit.")
    for name in names[~kept.cpu().numpy()]:
        job.report.note(f"{name} is left out of the plan, because it was not fitted.")
    return Epidemic(names[kept.cpu().numpy()].tolist(), parameters, state, fit.today[kept]), model.detection


def _sites(problem: _Problem, plan: Plan) -> dict[str, list[Any]]:
    sites = problem.candidates.places.take(plan.sites.numpy())
    served = people_served(plan, problem.candidates.places, problem.counties.places)
    return {
        "region": [problem.regions[place] for place in sites.region],
        "site": [problem.candidates.names[site] for site in plan.sites.tolist()],
        "lat": sites.latitude.tolist(),
        "lon": sites.longitude.tolist(),
        "people": served.round().astype(int).tolist(),
        "supply": plan.supply.sum(1).round().long().tolist(),
    }


def _write(folder: Path, problem: _Problem, plan: Plan) -> None:
    regions, counties, assignment = np.array(problem.regions), problem.counties, plan.assignment.numpy()
    assignments = {
        "region": regions[counties.places.region],
        "county": counties.names,
        "site": [problem.candidates.names[site] for site in assignment],
        "km": distances(plan, problem.candidates.places, counties.places).round(1),
    }
    region, day = np.indices((len(regions), plan.supply.shape[1])).reshape(2, -1)
    doses: dict[str, Any] = {
        "region": regions[region],
        "day": day + 1,
        "supply_per_site": supply_per_site(plan, problem.candidates.places).round(2).ravel(),
    }
    doses |= {f"doses {group}": plan.doses[:, age].numpy().round(2).ravel() for age, group in enumerate(problem.groups)}
    folder.mkdir(exist_ok=True)
    tables: list[dict[str, Any]] = [_sites(problem, plan), assignments, doses]
    for name, columns in zip(_OUTPUTS, tables, strict=True):
        write_table(folder / name, [*columns.items(), ("kind", ["model projection"] * len(columns["region"]))])


def _figures(result: PlanResult) -> dict[str, Any]:
    deaths = None if result.deaths is None else result.deaths.sum().item()
    return {"deaths": deaths, "lives_saved": result.lives_saved, "distance": result.distance}


def _show(job: Job, problem: _Problem, plan: Plan, result: PlanResult, baselines: dict[str, PlanResult]) -> None:
    report, own, sites = job.report, _figures(result), _sites(problem, plan)
    others = {name: _figures(other) for name, other in baselines.items()}
    unvaccinated = own["deaths"] + own["lives_saved"]
    report.record(**own, unvaccinated_deaths=unvaccinated, baselines=others)
    report.record(program_gap=result.program_gap, violations=result.violations)
    report.record(sites=[dict(zip(sites, row, strict=True)) for row in zip(*sites.values(), strict=True)])
    rows = [[name.replace("_", " "), *figures.values()] for name, figures in ({"this plan": own} | others).items()]
    report.say()
    report.table(
        ["plan", "deaths", "lives saved", "mean km to a site"], [*rows, ["no vaccine", unvaccinated, None, None]]
    )
    report.say("The baselines supply all sites equally, and are not held to the limits or the fixed sites.")
    given = plan.doses.sum((1, 2))

    def row(place: int) -> list[Any]:
        name = problem.regions[place]
        own = [site for region, site in zip(sites["region"], sites["site"], strict=True) if region == name]
        return [name, round(given[place].item()), len(own), listing(own, _SITES_LISTED)]

    report.say()
    report.table(
        ["region", "doses", "sites", "where"], map(row, given.argsort(descending=True)[:_REGIONS_SHOWN].tolist())
    )
    if len(given) > _REGIONS_SHOWN:
        report.say(f"and {len(given) - _REGIONS_SHOWN:,} more region(s)")


def _show_stress(job: Job, model: VaccineAllocation, outlook: Outlook, doses: torch.Tensor) -> None:
    ranges = {}
    job.report.say()
    for rates in RATES:
        low, high = ranges[rates] = advantage_range(model.stress(outlook, doses, rates=rates, seed=job.args.seed))
        job.report.say(
            f"With {rates} rates off by up to 20%, it saves {figure(low)} to {figure(high)} more than top cities"
        )
    job.report.record(stress=ranges)


def _plot(path: str, problem: _Problem, plan: Plan) -> None:
    counties, candidates = problem.counties.places, problem.candidates.places
    sites, served_by = candidates.take(plan.sites.numpy()), candidates.take(plan.assignment.numpy())
    centre = float(np.median(sites.longitude))
    county_x, site_x, served_x = (unwrapped(places.longitude, centre) for places in (counties, sites, served_by))
    supply = plan.supply.sum(1).numpy()
    with plots.drawing(path, height=5) as axes:
        lines = [county_x, served_x], [counties.latitude, served_by.latitude]
        axes.plot(*lines, color="0.75", linewidth=0.3, zorder=0)
        axes.scatter(county_x, counties.latitude, 2, "0.5", linewidths=0, label="county")
        sizes = 6 + 30 * supply / (supply.max() or 1.0)
        axes.scatter(site_x, sites.latitude, sizes, "C3", label="site, by its supply")
        if len(supply) <= _SITES_LABELLED:
            for site, x, y in zip(plan.sites.tolist(), site_x, sites.latitude, strict=True):
                axes.annotate(plots.label(problem.candidates.names[site]), (x, y), (4, 4), textcoords="offset points")
        axes.set_aspect(1 / max(np.cos(np.radians(sites.latitude.mean())), 0.2), "datalim")
        axes.set(xlabel="longitude", ylabel="latitude", title="Vaccination sites and their counties (model projection)")
        axes.legend()
