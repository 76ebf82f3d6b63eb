import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.epidemic import load as load_data
from benchmarks.epidemic import peer
from tests.conftest import ROOT
from tests.epidemic.reference import course, gamma_of, reports
from tests.pretend_cuda import on, pretend_cuda
from torchopt_lab import InputError, Status, load
from torchopt_lab.epidemic import POLICIES, NoResponse, Sooner, Switch
from torchopt_lab.epidemic.reports import Obstacle, last_window, read_reports
from torchopt_lab.modules import DELPHI

CASES, DEATHS, PEOPLE = reports()


@pytest.fixture(scope="module")
def model():
    model = DELPHI()
    assert (model.fit(CASES, DEATHS, PEOPLE).status == Status.CONVERGED).all()
    return model


def stacked(forecast):
    return torch.stack([torch.stack(series) for series in forecast])


def test_loss_is_scipys_and_no_higher_than_its_minimum():
    result, arguments = DELPHI().fit(CASES[1], DEATHS[1], 5e6), (np.stack([CASES[1], DEATHS[1]]), 5e6)
    ours, theirs = result.unknowns.numpy(), peer.fit(*arguments, rtol=1e-6, ftol=1e-4)
    assert (peer.residuals(ours, *arguments, 1e-9) ** 2).sum() == pytest.approx(result.objective.item(), 1e-3)
    assert result.objective <= 1.001 * (peer.residuals(theirs, *arguments, 1e-9) ** 2).sum()


def test_published_loss_is_the_printed_formula():
    result = DELPHI(loss="published", starts=1, max_iter=40).fit(CASES[0], DEATHS[0], 5e6)
    fitted = DELPHI()(*result.solution[:2], 40)
    balance = min(CASES[0, -1] / (3 * DEATHS[0, -1]), 10)
    misses = (fitted.cases - CASES[0]) ** 2 + balance**2 * (fitted.deaths - DEATHS[0]) ** 2
    assert result.objective == pytest.approx(((torch.arange(41) / 40) ** 2 * misses).sum().item(), 1e-6)
    assert fitted.cases[-1] == pytest.approx(CASES[0, -1].item(), 0.01)


def test_forecasts_continue_the_true_curve(model):
    forecast, later = model.forecast(10), reports(50)[0]
    added = later[:, -1] - later[:, 40]
    assert ((forecast.cases.delphi[:, -1] - CASES[:, -1] - added).abs() < 0.15 * added).all()
    torch.testing.assert_close(forecast.cases.naive[:, 6], 2 * CASES[:, -1] - CASES[:, -8])
    torch.testing.assert_close(model.fitted.initial.population, PEOPLE)


def test_batching_and_unequal_windows_change_nothing(model):
    cases = CASES.clone()
    cases[0, :15], cases[2] = math.nan, 3
    together, alone = DELPHI(), DELPHI()
    result = together.fit(cases, DEATHS, PEOPLE)
    alone.fit(CASES[0, 15:], DEATHS[0, 15:], 5e6)
    assert list(result.skipped) == [2] and result.status[2] == Status.FAILED
    found = stacked(together.forecast())
    torch.testing.assert_close(found[:, :, 0], stacked(alone.forecast()), rtol=1e-4, atol=0)
    torch.testing.assert_close(found[:, :, 1], stacked(model.forecast())[:, :, 1], rtol=1e-4, atol=0)
    assert found[:, :, 2].isnan().all()


def test_no_forecast_sees_past_its_date():
    cases, model = CASES.clone(), DELPHI(max_iter=8)
    cases[0, 24:28] = math.nan  # A gap across the date, which interpolation would close with later data.
    spoiled = cases + 1e5 * (torch.arange(41) > 25)
    one, other = (model.backtest(own, DEATHS, PEOPLE, [25, 30], 7) for own in (cases, spoiled))
    assert torch.equal(stacked(one.forecast)[:, :, 0], stacked(other.forecast)[:, :, 0])
    model.fit(cases[:, :26], DEATHS[:, :26], PEOPLE)
    torch.testing.assert_close(stacked(one.forecast)[:, :, 0], stacked(model.forecast(7)), rtol=1e-5, atol=0)
    by_hand = (100 * (one.forecast.cases.naive[1] - CASES[:, 31:38]).abs() / CASES[:, 31:38]).mean(1)
    torch.testing.assert_close(one.errors("naive")[1, :, 0], by_hand)


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([0.1, 1, 1e3]), st.floats(0, 0.6), st.booleans(), st.booleans())
def test_messy_reports_give_orderly_forecasts(seed, scale, missing, no_deaths, flat):
    rng = np.random.default_rng(seed)
    totals = scale * np.stack([CASES, DEATHS * (not no_deaths)])
    totals[..., rng.integers(20, 41) :] *= rng.uniform(0.7, 1.5, (2, 3, 1))
    if flat:
        totals[..., 15:] = totals[..., 15:16]
    totals[rng.random(totals.shape) < missing] = np.nan
    model = DELPHI(starts=1, max_iter=5)
    result = model.fit(*totals, scale * 5e6)
    fitted = result.status != Status.FAILED
    assert int((~fitted).sum()) == len(result.skipped)
    for series in model.forecast(20):
        assert torch.stack(series)[:, fitted].isfinite().all() and (torch.stack(series)[:, fitted].diff() >= 0).all()
        assert ((series.low <= series.blend) & (series.blend <= series.high))[fitted].all()
    assert (torch.stack(model.project(5))[:, fitted] >= 0).all()


def test_backlogs_are_levelled_but_weekly_reporting_is_kept():
    daily = torch.tensor([[10.0] * 20 + [2559] + [10] * 7, [0, 0, 0, 0, 0, 0, 700] * 4], dtype=torch.float64)
    window = last_window((200 + daily.cumsum(1))[None], torch.tensor([1e7]), 60, 0.2)
    assert window.steady[0].diff().tolist() == [[10] * 27, daily[1, 1:].tolist()]


@pytest.mark.parametrize("slip", [-3000, 3000])
def test_repeated_dips_and_spikes_are_not_new_cases(slip):
    totals = 1e4 + 10 * torch.arange(30.0).double().expand(1, 2, -1)
    totals[..., [15, 16, 22, 23]] += slip
    assert last_window(totals, torch.tensor([1e7]), 60, 0.2).steady.diff().max() <= 30


def test_a_total_of_zero_is_a_missing_report():
    zeros, gaps, days = DELPHI(max_iter=2), DELPHI(max_iter=2), torch.arange(41) % 7 >= 5
    for own, fill in ((zeros, 0), (gaps, math.nan)):
        own.fit(CASES.masked_fill(days, fill), DEATHS.masked_fill(days, fill), PEOPLE)
    assert torch.equal(stacked(zeros.forecast()), stacked(gaps.forecast()))


@pytest.mark.parametrize(
    ("cases", "people", "reason"),
    [
        (CASES[0, :10], 5e6, "fewer than 14"),
        (CASES[0] * math.nan, 5e6, "no report"),
        (CASES[0], 1e4, "susceptible"),
        (CASES[0].masked_fill(torch.arange(41) % 20 > 0, math.nan), 5e6, "fewer than 3"),
    ],
)
def test_regions_that_cannot_be_fitted(cases, people, reason):
    model = DELPHI()
    assert reason in model.fit(cases, DEATHS[0, : len(cases)], people).skipped[0]
    assert stacked(model.forecast()).isnan().all()


def test_limits_and_warm_start():
    short = DELPHI(time_limit=0).fit(CASES, DEATHS, PEOPLE)
    full = DELPHI().fit(CASES, DEATHS, PEOPLE, warm_start=short)
    again = DELPHI(max_iter=1).fit(CASES, DEATHS, PEOPLE, warm_start=full)
    assert (short.status == Status.LIMIT).all() and (again.objective < 1.001 * full.objective).all()


def test_gradient_of_a_fit_matches_refitting():
    def outcome(cases, deaths, start=None):
        result = DELPHI(starts=1, tol=1e-12).fit(cases, deaths, 5e6, warm_start=start)
        return DELPHI()(*result.solution[:2], 35).deaths[-1], result

    data = [part[1, :26].clone().requires_grad_() for part in (CASES, DEATHS)]
    value, result = outcome(*data)
    nudges = [0.02 * torch.linspace(0, 1, 26, dtype=torch.float64) ** 3 * size for size in (100, 1)]
    slope = sum(gradient @ nudge for gradient, nudge in zip(torch.autograd.grad(value, data), nudges, strict=True))
    up, down = (
        outcome(*(x.detach() + sign * n for x, n in zip(data, nudges, strict=True)), result)[0] for sign in (1, -1)
    )
    assert slope.item() == pytest.approx((up - down).item() / 2, 0.02)


@pytest.mark.parametrize(
    "scenario", [None, Sooner(7), NoResponse(), Switch("schools", "none", 2.25), Switch(1, 0.5, 2.25)]
)
def test_scenarios_follow_the_printed_formulas(model, scenario):
    parameters, initial = (type(group)(*(part[1].item() for part in group)) for group in model.fitted[:2])
    level = gamma_of(parameters, 42.25)

    def gamma(t):
        if isinstance(scenario, Switch):
            change = -0.5 * level if scenario.old == 1 else 0.583 * min((2 - level) / 0.583, level / 0.417)
            return max(gamma_of(parameters, t) + change * (t >= 42.25), 0)
        shifted = parameters._replace(t0=parameters.t0 - 7 * (scenario == Sooner(7)))
        return gamma_of(shifted, 0 if scenario == NoResponse() else t)

    expected = course(parameters, initial, 60, gamma)[11, 40:]
    torch.testing.assert_close(model.project(20, scenario).cases[1], expected, rtol=5e-3, atol=0)


def test_policy_effects_report_their_sample(model):
    policies = torch.full((3, 50), list(POLICIES).index("schools"))
    policies[:2, :20] = 0
    effects, ratios = model.policy_effects(policies), []
    for region in range(2):
        gamma = [gamma_of([part[region] for part in model.fitted.parameters], t) for t in range(41)]
        ratios.append(np.mean(gamma[11:]) / np.mean(gamma[:11]))
    assert effects.share[3] == pytest.approx(np.mean(ratios)) and effects.share[4].isnan()
    assert effects.standard_error[3] == pytest.approx(np.std(ratios, ddof=1) / 2**0.5)
    assert (effects.regions.tolist(), effects.days.tolist()) == ([2, 0, 0, 2, 0], [22, 0, 0, 60, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: DELPHI().forecast(), "not been fitted"),
        (lambda model: model.forecast(level=0.7), "level must be one of"),
        (lambda model: model.fit(-CASES, DEATHS, PEOPLE), "running total"),
        (lambda model: model.fit(CASES, DEATHS[:, 1:], PEOPLE), "same days"),
        (lambda model: model.fit(CASES * math.inf, DEATHS, PEOPLE), "inf"),
        (lambda model: model.backtest(CASES, DEATHS, PEOPLE, [40]), "outside 0 to 39"),
        (lambda model: Switch("lockdown", "none"), "stay_at_home"),
    ],
)
def test_bad_input(model, call, message):
    with pytest.raises(InputError, match=message):
        call(model)


def test_the_first_saved_format_still_loads(model):
    stored = load(ROOT / "tests/fixtures/delphi-v1.pt")
    torch.testing.assert_close(stacked(stored.forecast()), stacked(model.forecast()), rtol=0.02, atol=0)


def test_the_thesis_dates(data):
    test = DELPHI(starts=1, tol=1e-2).backtest(*load_data("states")[1], [57, 204], 15)
    assert (test.errors().nanmedian(1).values < torch.tensor([[8.5, 7.8], [5.2, 3.0]])).all()
    naive = test.errors("naive").nanmedian(1).values.flatten().tolist()
    assert naive == pytest.approx([3.8, 5.8, 0.7, 0.8], abs=0.05)
    assert ((test.coverage() - 0.8).abs() < 0.1).all()
    assert (test.quantiles(0.95).diff() > test.quantiles(0.5).diff()).all()


def test_the_blend_beats_the_naive_forecast_on_the_countries(data):
    test = DELPHI(starts=1, max_iter=15).backtest(*load_data("countries")[1], range(86, 423, 28))
    assert (test.median_error() < test.median_error("naive")).all()


def daily_counts(totals):
    return torch.from_numpy(np.random.default_rng(0).poisson(totals.diff(prepend=totals[:, :1]).numpy())).double()


@pytest.mark.parametrize("series", [(daily_counts(CASES), daily_counts(DEATHS)), (CASES, daily_counts(DEATHS))])
def test_daily_counts_are_refused(series):
    with pytest.raises(InputError, match=r"running totals.*cumsum"):
        DELPHI().fit(*series, PEOPLE)
    with pytest.raises(InputError, match="running totals"):
        DELPHI().backtest(*series, PEOPLE, [35], 3)


def test_one_region_of_daily_counts_is_set_aside_and_the_others_keep_their_gradients():
    cases, deaths = CASES.clone(), torch.cat([DEATHS[:2], daily_counts(DEATHS)[2:]])
    cases[0, 20] = math.nan
    result = DELPHI(starts=1).fit(cases.requires_grad_(), deaths, PEOPLE)
    assert list(result.skipped) == [2] and "daily counts" in result.skipped[2]
    result.solution.parameters.alpha[:2].sum().backward()
    assert cases.grad.isfinite().all() and cases.grad.any(1).tolist() == [True, True, False] and cases.grad[0, 20] == 0


def test_totals_with_revisions_are_not_daily_counts():
    days = torch.arange(41)
    revised = [
        CASES[0] * 0.5 ** (days // 11),  # Halved three times.
        CASES[0] * (1 - 0.4 * (days % 7 > 4)),  # Incomplete every weekend.
        5000.0 + 3 * (days % 2),  # At a standstill, with a correction every other day.
        CASES[0] * (days % 2),  # Zero on the days without a report.
        (CASES[0] * 0.3 ** (days > 25)).masked_fill((days > 25) & (days < 36), math.nan),  # Revised across a gap.
    ]
    assert not DELPHI(starts=1, max_iter=1).fit(torch.stack(revised), DEATHS[0], 5e6).skipped


def test_no_real_totals_are_taken_for_daily_counts(data):
    for name in ("states", "countries"):
        totals, people, _ = read_reports(*load_data(name)[1])
        for day in range(40, totals.shape[-1], 14):
            assert (last_window(totals[..., :day], people, 60, 0.2).obstacle != Obstacle.FALLING).all()


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu"), pretend_cuda])
def test_a_fit_and_its_forecast_are_the_same_in_any_mode(mode):
    def forecast(device="cpu"):
        model = DELPHI(starts=1, max_iter=2)
        model.fit(*on(device, (CASES, DEATHS, PEOPLE)))
        return stacked(model.forecast(3)).cpu()

    with mode():
        found = forecast("cuda" if mode is pretend_cuda else "cpu")
    assert torch.equal(found, forecast())


def test_reports_too_large_for_the_machine_are_refused():
    with pytest.raises(InputError, match="GB"):
        DELPHI().fit(*torch.ones(()).expand(2, 10**10, 60), 1e6)
    with pytest.raises(InputError, match="GB"):
        DELPHI().fit(CASES[0].expand(10**5, 1, -1), DEATHS[0], torch.full((10**6,), 5e6))
