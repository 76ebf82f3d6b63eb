"""The data modules take the commands' reading options."""

from functools import partial

import pandas as pd
import pytest

from torchopt_lab import InputError, trainers
from torchopt_lab.core.processes import ALONE

OPTIONS = {"separator": "semicolon", "encoding": "cp1251", "decimal": "comma", "header": True}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A number such as 1,250 could be read either way."""
    monkeypatch.chdir(tmp_path)
    for name, text in {
        "table.csv": "шил;щит\n1,250;1\n2,250;0\n",
        "rewards.csv": "item;reward\nшил;1,500\nщит;2,500\n",
        "ratings.csv": "user;item;rating\nящ;чиж;1,250\nюл;чиж;2,250\n",
    }.items():
        (tmp_path / name).write_text(text, encoding="cp1251")


@pytest.mark.parametrize("kind", [trainers.RegressionData, trainers.ClassificationData])
def test_tables(kind):
    shard = kind("table.csv", "щит", holdout=0, **OPTIONS).shard(ALONE)
    assert shard.names == ["шил"] and shard.scaling.mean.item() == 1.75


def test_scenarios_and_their_rewards():
    shard = trainers.ScenarioData("table.csv", "rewards.csv", **OPTIONS).shard(ALONE)
    assert shard.names == ["шил", "щит"] and shard.about["rewards"].tolist() == [1.5, 2.5]


def test_ratings():
    assert trainers.RatingsData("ratings.csv", holdout=0, **OPTIONS).shard(ALONE).value_range == (1.25, 2.25)


def test_a_sheet_without_its_header():
    with pd.ExcelWriter("book.xlsx") as book:
        for sheet, size in (("first", 3), ("second", 5)):
            pd.DataFrame({2020: range(size), 2021: range(size)}).to_excel(book, sheet_name=sheet, index=False)
    data = partial(trainers.RegressionData, "book.xlsx", "2", holdout=0, sheet="second")
    assert [data(header=header).shard(ALONE).rows.total for header in (True, False)] == [5, 6]


@pytest.mark.parametrize("wrong", [{"separator": '"'}, {"decimal": "dot"}, {"header": 0}, {"sheet": 1}], ids=str)
def test_a_wrong_option_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        trainers.RatingsData("ratings.csv", **wrong)
