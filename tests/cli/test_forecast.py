import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.epidemic.reference import reports
from torchopt_lab import InputError
from torchopt_lab.files.tables.dates import parse_dates
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.series import read_series

FORMS = {"%Y-%m-%d": None, "%Y%m%d": None, "%d %b %Y": None, "%A, %B %d, %Y": None, "%Y-%m-%dT%H:%M:%SZ": None}
FORMS |= {"%d.%m.%Y": "dmy", "%m/%d/%y %I:%M %p": "mdy", "%y-%m-%d": "ymd"}
RUN = ("forecast", "series.csv", "--populations", "people.csv")
HEADER = "region,date,cases,deaths\n"


@given(st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)), st.sampled_from(list(FORMS)))
def test_dates_are_read_rightly_or_refused(date, form):
    assert parse_dates([date.strftime(form)], FORMS[form], str)[0] == date
    try:
        assert parse_dates([date.strftime(form)], None, str)[0] == date
    except InputError as error:
        assert FORMS[form] and f"--date-order {FORMS[form]}" in str(error)


@given(st.text("0123456789-/. marT:٣", max_size=12))
def test_any_text_is_a_date_or_refused(text):
    try:
        assert not np.isnat(parse_dates([text], None, str)[0])
    except InputError as error:
        assert "date" in str(error)


@given(
    st.dictionaries(
        st.tuples(st.sampled_from(["007", "7", "NA"]), st.integers(0, 1)), st.integers(0, 10**9), min_size=1
    )
)
def test_rows_in_any_order_land_on_their_day(tmp_path, cells):
    path = tmp_path / "series.csv"
    path.write_text(HEADER + "".join(f"{name},2020-03-0{day + 1},{count},0\n" for (name, day), count in cells.items()))
    series, first = read_series(read_table(path)), min(day for _, day in cells)
    assert np.isfinite(series.cases).sum() == len(cells)
    assert all(series.cases[series.regions.index(name), day - first] == count for (name, day), count in cells.items())


@pytest.fixture
def files(command):
    cases, deaths, _ = reports()
    rows = [
        f"{name},{np.datetime64('2020-03-01') + day},{cases[place, day]:.0f},{deaths[place, day]:.0f}\n"
        for place, name in enumerate(["=North", "007", "Nowhere"])
        for day in range(41)
        if day != 17
    ]
    Path("series.csv").write_text(HEADER + "".join(rows) + "Tiny,2020-04-10,5,0\n")
    Path("people.csv").write_text("region,population\n=north,5000000\n007,5000000\nTiny,900\n")


def test_forecast_with_backtest_and_plot(command, files):
    outcome = command(*RUN, "--days", 5, "--out", "out.csv", "--backtest", "--plot", "plot.svg")
    assert outcome.code == 0 and Path("plot.svg").stat().st_size
    for words in (
        "model projections",
        "naive",
        "Skipped Tiny: fewer",
        "Skipped Nowhere: no population",
        "Median errors",
    ):
        assert words in outcome.out
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert list(rows[0])[:4] == ["region", "date", "cases", "deaths"] and len(rows) == 10
    assert [(row["region"], row["date"]) for row in rows[::9]] == [("'=North", "2020-04-11"), ("007", "2020-04-15")]
    cases = reports()[0][1]
    assert int(rows[-1]["naive_cases"]) == round((cases[-1] + 5 * (cases[-1] - cases[-8]) / 7).item())


def test_until_hides_later_rows(command, files):
    before = command.json(*RUN, "--until", "2020-03-31")
    lines = Path("series.csv").read_text().splitlines(keepends=True)
    Path("series.csv").write_text("".join(line for line in lines if "2020-04" not in line))
    assert before["by_region"] == command.json(*RUN)["by_region"] and before["until"] == "2020-03-31"


def test_since_hides_earlier_rows_from_a_region_that_is_behind(command, files):
    lines = Path("series.csv").read_text().splitlines(keepends=True)
    lines = [line for line in lines if not line.startswith(("007,2020-04-09", "007,2020-04-10"))]
    Path("series.csv").write_text("".join(lines))
    before = command.json(*RUN, "--since", "2020-03-10")
    Path("series.csv").write_text("".join(line for line in lines if "2020-03-0" not in line))
    assert before["by_region"] == command.json(*RUN, "--since", "2020-03-10")["by_region"]
    assert any("007 (2020-04-08)" in note for note in before["notes"])


def test_daily_counts_with_a_gap_are_noted(tmp_path):
    (tmp_path / "new.csv").write_text(HEADER + "A,2020-03-01,5,0\nA,2020-03-03,7,1\nB,2020-03-02,1,0\n")
    table = read_table(tmp_path / "new.csv")
    assert read_series(table, daily=True).cases[0, -1] == 12 and "1 day(s) have no count" in table.notes[-1]


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("007,03/04/2020,1,0\n007,04/04/2020,2,0\n", (), "--date-order dmy or --date-order mdy"),
        ("007,2020-03-01,1,0\n007,2020-02-30,2,0\n", (), "line 3, column date"),
        ("007,2020-03-01,1,0\n007,2020-03-01,2,0\n", (), "same region and date"),
        ("007,2020-03-01,1,0\n007,2020-03-02,-2,0\n", (), "line 3, column cases"),
        ("007,2020-03-01,1,0\n007,2020-03-02,2,0\n007,2220-03-03,2,0\n", (), "line 4"),
        ("007,2020-03-01,1,0\n", (), "No region"),
        ("".join(f"007,2020-03-{day:02},{day % 2},0\n" for day in range(1, 30)), (), "--daily"),
        ("".join(f"007,2020-03-{day:02},{5 + day % 4},0\n" for day in range(1, 30, 2)), (), "--daily"),
        (None, ("--until", "2021-01-01"), "Choose an --until"),
        (None, ("--since", "2020-04-09"), "--since must lie"),
        (None, ("--calibrate",), "at least 20"),
    ],
)
def test_refusals(command, files, rows, flags, message):
    if rows:
        Path("series.csv").write_text(HEADER + rows)
    assert message in command.refusal(*RUN, *flags, "--out", "out.csv") and not Path("out.csv").exists()


def test_a_regions_spellings_are_merged(tmp_path):
    (tmp_path / "a").write_text(HEADER + "North,2020-03-01,1,0\nNORTH.,2020-03-02,3,0\n")
    series = read_series(table := read_table(tmp_path / "a"))
    assert (series.regions, series.cases.tolist()) == (["North"], [[1, 3]]) and "'NORTH.'" in table.notes[0]


def test_daily_chooses_the_columns_and_notices_totals(command, files):
    assert "leave out --daily" in " ".join(command.json(*RUN, "--daily", "--time-limit", 0)["notes"])
    rows = "A,2020-03-01,5,5,0\nA,2020-03-02,7,2,0\n"
    Path("series.csv").write_text("region,date,total_cases,new_cases,deaths\n" + rows)
    assert all(read_series(read_table("series.csv"), daily=daily).cases[0, -1] == 7 for daily in (False, True))
    Path("series.csv").write_text("region,date,tests,new_cases,new_deaths\n" + rows)
    assert "new_cases holds each day's new counts. Pass --daily" in command.refusal(*RUN)
