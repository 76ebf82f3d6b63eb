import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.conftest import ROOT
from tests.epidemic.reference import reports
from torchopt_lab import InputError
from torchopt_lab.files.tasks.campaign import read_config

CONFIG, TABLES = Path("vaccine_allocation.yaml"), Path("vaccine_allocation")
RUN = ("allocate", "--config", CONFIG)


@pytest.fixture(autouse=True)
def sample(command):
    shutil.copy(ROOT / "configs" / CONFIG, CONFIG)
    shutil.copytree(ROOT / "configs" / TABLES, TABLES)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_shipped_configuration(command):
    found = command.json(*RUN, "--out", "plan", "--plot", "map.svg", "--stress")
    assert found["status"] == "optimal" and Path("map.svg").stat().st_size and min(found["stress"]["infection"]) > 0
    assert all(
        found["deaths"] < other["deaths"] < found["unvaccinated_deaths"] for other in found["baselines"].values()
    )
    sites, assignments, doses = (pd.read_csv(f"plan/{name}.csv") for name in ("sites", "assignments", "doses"))
    assert len(sites) == 8 and sites.people.sum() == 10**7 and set(assignments.site) <= set(sites.site)
    given = doses.filter(like="doses").sum(axis=1)
    assert given.groupby(doses.day).sum().max() < 30_000.1 and not doses["doses 0-19"].any()
    assert (given <= doses.supply_per_site * doses.region.map(sites.region.value_counts()) + 0.1).all()


def test_fixed_sites_and_numbers_as_people_write_them(command):
    edit(CONFIG, "fixed: []", "fixed: [No, pellwater/West]")
    edit(CONFIG, "30000", "3e4")
    edit(TABLES / "cities.csv", "Dunmere", "No")
    outcome = command(*RUN)
    assert all(words in outcome.out for words in ("No ", "Pellwater", "model projections", "top cities"))


def test_a_conflict_is_an_answer(command):
    edit(CONFIG, "site_count: 2", "site_count: 0.1")
    found = command.json(*RUN, "--out", "plan")
    assert (found["status"], found["conflicts"]) == ("infeasible", ["sites", "site_count"]) and not Path(
        "plan"
    ).exists()


def test_starting_from_a_forecast(command):
    cases, deaths, _ = reports()
    names, dates = np.repeat(["North", "East", "South"], 41), np.tile(np.datetime64("2021-01-01") + np.arange(41), 3)
    pd.DataFrame({"region": names, "date": dates, "cases": cases.ravel(), "deaths": deaths.ravel()}).to_csv("s.csv")
    Path("p.csv").write_text("region,population\nNorth,2000000\nEast,4000000\nSouth,3000000\n")
    command.json("forecast", "s.csv", "--populations", "p.csv", "--save", "fit.pt")
    found = command.json(*RUN, "--fit", "fit.pt")
    assert {site["region"] for site in found["sites"]} == set(names) and found["lives_saved"] > 0
    assert any("West" in note for note in found["notes"])


@pytest.mark.parametrize(
    ("path", "old", "new", "message"),
    [
        (CONFIG, "sites: 8", "site: 8", "Did you mean sites"),
        (CONFIG, "sites: 8", "sites: 8\nsites: 9", "line 11: sites is set twice"),
        (CONFIG, "sites: 8", "sites: many", "sites must be a whole number"),
        (CONFIG, "days: 60", "days: 99999999", "at most 3,650"),
        (CONFIG, "smoothness", "smooth", "smoothness"),
        (CONFIG, "80+]", "90+]", "the age groups are"),
        (CONFIG, "fixed: []", "fixed: [Atlantis]", "fits 0"),
        (TABLES / "ages.csv", "West,80+,50000\n", "", "no row for West, age 80+"),
        (TABLES / "epidemic.csv", "850000", "8500000", "line 5, column S"),
        (TABLES / "epidemic.csv", "West", "East", "second time"),
        (TABLES / "cities.csv", "47.48", "147.48", "line 2, column lat"),
    ],
)
def test_refusals(command, path, old, new, message):
    edit(path, old, new)
    assert message in command.refusal(*RUN)


def test_outputs_do_not_replace_inputs(command):
    (TABLES / "cities.csv").rename(TABLES / "sites.csv")
    edit(CONFIG, "cities.csv", "sites.csv")
    assert "would be lost" in command.refusal(*RUN, "--out", TABLES)


@given(st.sampled_from(["days", "method", "tol", "detection"]), st.text("[]{}:,&*!|-? \n#a1.\"'", max_size=10))
def test_any_yaml_is_read_or_refused(key, text):
    Path("odd.yaml").write_text(CONFIG.read_text().replace("days: 60", f"{key}: {text}"))
    try:
        assert read_config("odd.yaml", needs_epidemic=True).settings["sites"] == 8
    except InputError as error:
        assert "odd.yaml" in str(error)


def test_swapped_latitude_and_longitude_are_named(command):
    edit(TABLES / "cities.csv", "lat,lon", "lon,lat")
    assert "Latitude and longitude seem swapped" in command.refusal(*RUN)
    edit(TABLES / "cities.csv", ",8.12,", ",-104.9,")
    assert "are the columns lat and lon swapped?" in command.refusal(*RUN)
