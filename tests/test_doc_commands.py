"""Runs each page's commands, in order, on small made-up files of the names that they use."""

import itertools
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.epidemic.reference import reports
from tests.test_imports import ROOT


def commands_in(page):
    # Several devices need processes of their own, which tests/trainers starts.
    lines = re.findall(r"^ *torchopt-lab (.*)", page.read_text(), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines if "--trainer.devices" not in line]


def tables():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.standard_normal((60, 7)).round(3), columns=list("abcdefg"))
    users, films = np.indices((30, 12)).reshape(2, -1)
    ratings = pd.DataFrame({"userId": users, "movieId": films, "rating": random.integers(1, 6, len(users))})
    genres = ["|".join(pair) for pair in itertools.combinations(["Drama", "Comedy", "War", "Crime", "Noir", "Epic"], 2)]
    regions, (cases, deaths, _) = ["North", "East", "South"], reports(80)
    days = np.tile(np.datetime64("2021-01-01") + np.arange(81), 3)
    return {
        "ratings": ratings.sample(frac=0.7, random_state=0),
        "newer": ratings[:3].assign(userId="ann"),
        "pairs": ratings[["userId", "movieId"]],
        "movies": pd.DataFrame({"movieId": range(12), "genres": genres[:12]}),
        "credit": rows.mask(rows > 1.5).assign(Status=np.where(rows.a > rows.b, "good", "bad")),
        "applicants": rows.mask(rows > 1)[:5].assign(Status=None),
        "sensors": rows.mask(rows > 1.5).assign(date=np.tile(days[:30], 2), station=np.repeat(regions[:2], 30)),
        "hitters": rows.assign(Salary=rows.sum(axis=1)),
        "forest": rows.assign(Cover_Type=np.where(rows.a > 0, "aspen", "pine")),
        "nouns": pd.DataFrame({"category": ["plant", "animal"] * 15, "gloss": ["a tall tree", "a small fish"] * 15}),
        "customers": rows.assign(churned=np.where(rows.a > 0, "yes", "no")),
        "new": rows[:5],
        "geyser": rows,
        "eruptions": rows[:5],
        "candidates": pd.DataFrame(itertools.product([-1, 0, 1], repeat=3), columns=list("abc")),
        "components": rows.abs(),
        "targets": pd.DataFrame({"mixture": rows.abs().sum(axis=1)}),
        "scenarios": 10 + rows,
        "rewards": pd.DataFrame({"item": rows.columns, "reward": range(11, 18)}),
        "auctions": pd.DataFrame({"value": rows.a.abs(), "rival_bid": rows.b.abs()}),
        "series": pd.DataFrame(
            {"region": np.repeat(regions, 81), "date": days, "cases": cases.ravel(), "deaths": deaths.ravel()}
        ),
        "people": pd.DataFrame({"region": regions, "population": [2_000_000, 4_000_000, 3_000_000]}),
    }


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("samples"), tables()
    for name, table in made.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name in ("train", "test"):
        dump_svmlight_file(made["geyser"], made["geyser"].a > 0, str(folder / f"{name}.libsvm"), zero_based=False)
    (folder / "control1.dat-s").write_text("1\n1\n2\n1\n0 1 1 2 1\n1 1 1 1 1\n1 1 2 2 1\n")
    (folder / "G14.txt").write_text("4 5\n1 2 1\n2 3 1\n3 4 1\n4 1 1\n1 3 1\n")
    shutil.copy(ROOT / "configs/vaccine_allocation.yaml", folder / "campaign.yaml")
    shutil.copytree(ROOT / "configs/vaccine_allocation", folder / "vaccine_allocation")
    return folder


@pytest.mark.parametrize(
    "page", list(filter(commands_in, [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])), ids=lambda page: page.name
)
def test_page_commands(page, command, samples):
    shutil.copytree(samples, ".", dirs_exist_ok=True)
    for arguments in commands_in(page):
        outcome = command(*arguments)
        assert outcome.code == 0, f"{arguments}: {outcome.err}"
        for flag, name in itertools.pairwise(arguments):
            assert flag not in ("--out", "--plot", "--save") or Path(name).exists()
