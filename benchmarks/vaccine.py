"""The thesis's US plan: 100 of 500 sites, 3,141 counties, 6 age groups, 90 days."""

from functools import partial

import torch

from benchmarks.harness import data_file
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks import campaign
from torchopt_lab.modules import VaccineAllocation
from torchopt_lab.vaccine import Outlook

# As in the thesis's software, which leaves out ages 0-9 and 80+.
SETTINGS = {"eligible": [False, True, True, True, True, False], "exposure_weight": 0.0}


def united_states(folder):
    names = ("allocation_inputs", "state_age_population", "age_outcomes", "cities", "counties")
    inputs, ages, outcomes, cities, counties = (read_table(folder / f"us_{name}.csv") for name in names)
    groups, people = campaign.read_ages(ages, campaign.epidemic_regions(inputs))
    regions, *delphi = campaign.read_epidemic(inputs, people.sum(1))
    outlook = Outlook.from_delphi(*delphi, days=90, ages=people, fatality=campaign.read_fatality(outcomes, groups))
    return outlook, *(campaign.read_places(table, regions, ("city", "fips")).places for table in (cities, counties))


def us_plan(bench, blocking):
    inputs = united_states(data_file("epidemic"))
    model = VaccineAllocation(blocking=blocking, **SETTINGS)
    best = model.plan(*inputs)
    bench.say(f"{best.seconds:.1f} s, {best.iterations} round(s), gap of the integer program {best.program_gap:.3%}")
    plans = {"plan": best, **model.baselines(*inputs)}
    top, blocked = plans["top_cities"], VaccineAllocation(blocking=1, **SETTINGS)
    for name, result in plans.items():
        gain, saved = (
            result.lives_saved / top.lives_saved - 1,
            blocked.stress(inputs[0], result.solution.doses, spread=0, scenarios=1),
        )
        bench.say(
            f"{name:<12}{result.lives_saved:8,.0f} lives, {gain:+.1%}, {result.distance:.0f} km; "
            f"{saved.item():,.0f} lives if the same doses block"
        )
    for rates in ("infection", "mortality"):
        saved = model.stress(inputs[0], torch.stack([best.solution.doses, top.solution.doses]), rates=rates)
        gains = saved[:, 0] / saved[:, 1] - 1
        bench.say(f"{rates} rates within 20%: the gain over top cities is {gains.min():.1%} to {gains.max():.1%}")


WORKLOADS = {
    "US plan on CBC, blocking 0": partial(us_plan, blocking=0),
    "US plan on CBC, blocking 1": partial(us_plan, blocking=1),
}
