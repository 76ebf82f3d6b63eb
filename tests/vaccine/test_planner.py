import math
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.vaccine import SETTINGS, united_states
from tests.conftest import ROOT
from tests.pretend_cuda import on, pretend_cuda
from tests.vaccine import reference
from torchopt_lab import InputError, Status, load, save
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.modules import VaccineAllocation
from torchopt_lab.vaccine import Fairness, Plan, medians, verify
from torchopt_lab.vaccine.problem import Problem

INPUTS = OUTLOOK, CANDIDATES, COUNTIES = reference.outlook(0), *reference.places(0)
FREE, FAIR = Fairness(None, None, None, None), Fairness(1, 0.5, 0.15, 0.1)


def planner(sites=6, supply=900, **changes):
    usual = {"fairness": FAIR, "distance_weight": 2e-5, "exposure_weight": 0, "tol": 1e-5}
    return VaccineAllocation(sites, supply, **usual | changes)


def maybe(low, high):
    return st.none() | st.floats(low, high).map(lambda value: round(value, 2))


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.integers(3, 8),
    st.builds(Fairness, maybe(0.3, 2), maybe(0, 1), maybe(0, 0.3), maybe(0, 0.5)),
    st.sampled_from([0, 2e-6, 2e-5]),
    st.sampled_from([(), (0, 3)]),
)
def test_both_backends_match_the_site_by_site_program(seed, sites, fairness, weight, fixed):
    inputs = reference.outlook(seed), *reference.places(seed)
    expected = reference.optimum(*inputs, sites, 900, fairness, weight, fixed)
    for backend in ("cbc", "highs"):
        result = planner(sites, fairness=fairness, distance_weight=weight, backend=backend).plan(*inputs, fixed=fixed)
        assert result.objective == pytest.approx(expected, 2e-5)
        if math.isinf(expected):
            assert result.status == Status.INFEASIBLE and result.conflicts
        else:
            assert result.status == Status.OPTIMAL and result.bound <= expected * (1 + 1e-7)


def test_matches_enumeration_of_site_sets():
    inputs = reference.outlook(1, regions=2), *reference.places(1, regions=2)
    each = [planner(3).plan(*inputs, fixed=sites).objective.item() for sites in combinations(range(6), 3)]
    assert planner(3).plan(*inputs).objective == pytest.approx(min(each), 1e-5) and min(each) < math.inf


@pytest.mark.parametrize("steps", [2, 150])
@settings(max_examples=15)
@given(seed=st.integers(0, 999), count=st.integers(1, 9))
def test_medians_match_enumeration(monkeypatch, steps, seed, count):
    monkeypatch.setattr(medians, "_ASCENT_STEPS", steps)
    costs = np.random.default_rng(seed).integers(0, 50, (15, 9)).astype(float)
    best = min(costs[:, sites].min(1).sum() for sites in combinations(range(9), count))
    found = medians.medians(costs, count, "cbc", Budget(Limits(0)))
    assert len(set(found.sites)) == count and found.cost == best and best * (1 - 1e-6) <= found.bound <= best + 1e-9


def test_without_blocking_doses_act_linearly_and_leave_the_risk_alone():
    model, doses = planner(), planner().plan(*INPUTS).solution.doses
    none, half, full = (model(OUTLOOK, share * doses) for share in (0, 0.5, 1))
    torch.testing.assert_close(half.deaths, (none.deaths + full.deaths) / 2, rtol=1e-12, atol=0)
    torch.testing.assert_close(full.risk, none.risk, rtol=1e-12, atol=0)


@pytest.mark.parametrize("blocking", [0, 0.4, 1])
def test_people_are_conserved_and_nobody_is_vaccinated_twice(blocking):
    outcome = planner(blocking=blocking, eligible=[False, True])(OUTLOOK, torch.full((3, 2, 6), 700.0))
    torch.testing.assert_close(outcome.people.sum(1), OUTLOOK.population)
    assert (outcome.people >= 0).all() and (outcome.doses.sum(2) <= OUTLOOK.susceptible * torch.tensor([0, 1])).all()


@pytest.mark.parametrize("blocking", [0, 1])
@pytest.mark.parametrize("nothing", [{"effectiveness": 0}, {"supply": 0}, {"eligible": [False, False]}])
def test_without_working_doses_nobody_is_saved(nothing, blocking):
    result = planner(**nothing, blocking=blocking).plan(*INPUTS)
    assert result.lives_saved == 0 and result.status <= Status.CONVERGED


def test_lifting_a_limit_never_hurts_and_no_baseline_is_better():
    fair, free = planner().plan(*INPUTS), planner(fairness=FREE).plan(*INPUTS)
    for name in vars(FAIR):
        lifted = planner(fairness=replace(FAIR, **{name: None})).plan(*INPUTS)
        assert free.bound <= lifted.objective and lifted.bound <= fair.objective
    assert all(free.bound <= other.objective for other in planner().baselines(*INPUTS).values())


def test_baselines_follow_their_definitions():
    cases = np.array([1.0, 90, 9])
    plans = {name: result.solution for name, result in planner().baselines(*INPUTS, cases=cases).items()}
    for name, weights in (("population", OUTLOOK.population.numpy()), ("cases", cases)):
        wanted, counts = 6 * weights / weights.sum(), np.bincount(CANDIDATES.region[plans[name].sites])
        least = min(abs(wanted - y).sum() for y in product((1, 2, 3), repeat=3) if sum(y) == 6)
        assert abs(wanted - counts).sum() == pytest.approx(least)
    covering = (list(sites) for sites in combinations(range(9), 6) if len({site % 3 for site in sites}) == 3)
    assert plans["top_cities"].sites.tolist() == max(covering, key=lambda sites: CANDIDATES.population[sites].sum())
    assert all(torch.allclose(plan.supply, torch.tensor(150.0).double()) for plan in plans.values())


@pytest.mark.parametrize("method", ["gradient", "published"])
def test_blocking_claims_no_proof_and_reports_simulated_deaths(method):
    model = planner(blocking=1, method=method, tol=1e-3)
    with torch.inference_mode():
        result = model.plan(OUTLOOK._replace(mortality=OUTLOOK.mortality.clone()), CANDIDATES, COUNTIES)
    assert (result.status, result.bound, result.gap) == (Status.CONVERGED, None, None)
    assert result.deaths.tolist() == pytest.approx(reference.deaths(OUTLOOK, result.solution.doses, blocking=1)[0])
    assert result.objective <= result.history[0].objective


@pytest.mark.parametrize(
    ("model", "fixed", "names"),
    [
        (planner(2), None, {"one_site_per_region"}),
        (planner(10), None, {"candidates"}),
        (planner(3), [0, 3], {"fixed", "one_site_per_region"}),
        (planner(supply=[900, 900, 100, 900, 900, 900]), None, {"site_supply", "smoothness"}),
        (planner(fairness=Fairness(None, 0, 0, 0.1)), None, {"site_supply", "region_supply"}),
        (planner(5, fairness=Fairness(0.8, None, None, None)), [1, 4, 7], {"fixed", "site_count"}),
    ],
)
def test_conflicts_are_named(model, fixed, names):
    result = model.plan(*INPUTS, fixed=fixed)
    assert (result.status, result.solution, set(result.conflicts)) == (Status.INFEASIBLE, None, {"sites", *names})


def test_a_conflict_names_the_site_that_a_small_region_must_have():
    outlook = OUTLOOK._replace(population=torch.tensor([49e4, 49e4, 2e4], dtype=torch.float64))
    result = planner(fairness=Fairness(0.5, None, None, None)).plan(outlook, CANDIDATES, COUNTIES)
    assert result.conflicts == ("sites", "one_site_per_region", "site_count")


def test_verification_sees_a_county_sent_past_its_nearest_site():
    model = planner(9, fairness=FREE)
    plan, inner = model.plan(*INPUTS).solution, Problem(model._campaign, *INPUTS)
    siting, moved = inner.siting(np.empty(0, dtype=int)), plan._replace(assignment=(plan.assignment + 3) % 9)
    assert verify.violations(moved, inner.constraints(siting), siting, plan.doses)["assignment"] == 12


def test_verification_sees_a_spoiled_plan():
    model = planner()
    plan, inner = model.plan(*INPUTS).solution, Problem(model._campaign, *INPUTS)
    siting = inner.siting(np.array([min(set(range(9)) - set(plan.sites.tolist()))]))
    supply = plan.supply * torch.tensor([1, 3, 1, 1, 1, 1])
    spoiled = Plan(plan.sites, plan.assignment.roll(1), supply, 2 * plan.doses)
    found = verify.violations(spoiled, inner.constraints(siting), siting, plan.doses)
    assert {name for name, amount in found.items() if amount < 1e-3} == {"sites", "one_site_per_region", "site_count"}


def test_no_time_still_gives_a_checked_plan_on_the_inputs_device():
    model = planner(time_limit=0)
    with pretend_cuda():
        result = on("cpu", planner(time_limit=0).to("cuda:0").plan(*on("cuda", INPUTS)))
    assert result.status <= Status.LIMIT and result.bound <= model.plan(*INPUTS).objective
    assert max(result.violations.values()) < 1e-7


def test_stress_meets_plans_with_the_same_scenarios():
    result, model = planner().plan(*INPUTS), planner()
    doses = result.solution.doses
    assert model.stress(OUTLOOK, doses, spread=0, scenarios=2).tolist() == pytest.approx([result.lives_saved] * 2)
    saved = model.stress(OUTLOOK, torch.stack([doses, doses / 2]), rates="mortality")
    torch.testing.assert_close(saved[:, 0], 2 * saved[:, 1])
    assert 0.05 < (saved[:, 0] / result.lives_saved - 1).abs().max() <= 0.2


def test_saved_settings(tmp_path):
    save(planner(eligible=[True, False]), tmp_path / "model.pt")
    for path in (tmp_path / "model.pt", ROOT / "tests/fixtures/vaccine-v1.pt"):
        assert load(path).arguments() == planner(eligible=[True, False]).arguments()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: planner(blocking=2), "between 0 and 1"),
        (lambda: planner(eligible=[0, 1]), "True or False"),
        (lambda: planner(supply=[1, 2]).plan(*INPUTS), "lists 2 days"),
        (lambda: planner().plan(*INPUTS, fixed=[9]), "outside 0 to 8"),
        (lambda: planner()(OUTLOOK, torch.ones(3, 6, 2)), "3 regions, 2 ages, 6 days"),
        (lambda: planner()(OUTLOOK._replace(population=OUTLOOK.population / 100)), "exceed"),
        (lambda: planner().plan(OUTLOOK, CANDIDATES._replace(latitude=[100] * 9), COUNTIES), "latitude"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_us_figures(data):
    inputs = united_states(data / "epidemic")
    model, outlook = VaccineAllocation(**SETTINGS), inputs[0]
    assert model(outlook).deaths.sum() == pytest.approx(165_136, abs=1)
    february = 100 * outlook.mortality[..., :28].mean((0, 2)) / 0.2
    assert february.tolist() == pytest.approx([0.01, 0.12, 0.87, 2.24, 6.00, 14.8], rel=0.01, abs=0.005)
    plans = model.baselines(*inputs)
    assert [plans[name].lives_saved for name in ("top_cities", "population")] == pytest.approx([15_235, 15_612], 2e-3)
    blocked = VaccineAllocation(blocking=1, **SETTINGS)(outlook, plans["top_cities"].solution.doses)
    assert 165_136 - blocked.deaths.sum() == pytest.approx(19_305, 2e-3)


@pytest.mark.parametrize("backend", ["cbc", "highs"])
@pytest.mark.parametrize("smoothness", [None, 0.5])
def test_a_lean_day_keeps_its_own_limit(backend, smoothness):
    supply = torch.tensor([1e-4, 0.1, 1e5, 900, 900, 900], dtype=torch.float64)
    model = planner(supply=supply, fairness=replace(FREE, smoothness=smoothness), distance_weight=0, backend=backend)
    result = model.plan(*INPUTS)
    given = result.solution.doses.sum((0, 1))
    assert result.status == Status.OPTIMAL and (given <= supply * (1 + 1e-7)).all() and given[0] > 0.999e-4


def test_outlooks_too_large_for_the_machine_are_refused():
    with pytest.raises(InputError, match="GB"):
        planner()(OUTLOOK, torch.ones(()).expand(10**10, 3, 2, 6))
    with pytest.raises(InputError, match="GB"):
        planner().stress(OUTLOOK, torch.ones(3, 2, 6), scenarios=10**10)
