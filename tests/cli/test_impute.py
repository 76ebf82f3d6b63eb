import csv
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchopt_lab import load


@pytest.fixture
def truth(command):
    generator = np.random.default_rng(0)
    size, kind = generator.normal(size=200), generator.integers(0, 2, 200)
    columns = {"tiny": 1e-7 * size, "huge": 1e9 + 1e3 * size, "by_kind": 10.0 * kind, "constant": 0.1}
    return pd.DataFrame(
        {"code": [f"{index:04}" for index in range(200)], "kind": np.array(["x", "y"])[kind], **columns}
    )


def with_holes(truth):
    holed = truth.copy()
    for offset, name in enumerate(["tiny", "huge", "by_kind", "constant"]):
        holed.loc[offset::9, name] = np.nan
    return holed


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet"])
def test_holes_are_filled_in_each_columns_units(command, truth, suffix):
    with_holes(truth).to_csv("table.csv", index=False)
    report = command.json("impute", "table.csv", "--out", f"out.{suffix}", "--plot", "errors.svg")
    assert report["filled"] == with_holes(truth).isna().sum().sum() and report["rmse"] < report["baseline_rmse"] / 2
    readers = {"xlsx": pd.read_excel, "parquet": lambda path, dtype: pd.read_parquet(path)}
    out = readers.get(suffix, pd.read_csv)(f"out.{suffix}", dtype={"code": str})
    assert out["code"].tolist() == truth["code"].tolist()
    for name in truth.columns[2:]:
        np.testing.assert_allclose(out[name], truth[name], rtol=1e-12, atol=0.15 * truth[name].std())


def test_every_other_cell_stays_as_typed(command):
    rows = [
        ["Messwerte"],
        [],
        ["id", "a", "b", "Ort"],
        *([f"0{i}", f"{i},50", f"+{2 * i}", "Köln; Süd"] for i in range(30)),
    ]
    rows[7][1], rows[9][2], rows[10][3] = "?", "", "NA"
    with open("table.csv", "w", encoding="cp1252", newline="") as file:
        csv.writer(file, delimiter=";").writerows(rows)
    command.json("impute", "table.csv", "--out", "out.csv")
    before, after = (Path(name).read_bytes().split(b"\r\n") for name in ("table.csv", "out.csv"))
    assert [index for index, pair in enumerate(zip(before, after, strict=True)) if pair[0] != pair[1]] == [7, 9]
    assert float(after[7].split(b";")[1].replace(b",", b".")) == pytest.approx(4.5, abs=0.3)
    assert b"." not in after[7]


def test_text_among_numbers_is_refused_unless_ignored(command):
    Path("table.csv").write_text("a,b\n1,2\n,3\n3,<5\n4,6\n")
    assert "line 4, column b" in command.refusal("impute", "table.csv", "--out", "out.csv")
    assert not Path("out.csv").exists()
    assert command.json("impute", "table.csv", "--out", "out.csv", "--ignore", "B")["empty_rows"] == 1


def test_a_table_without_numbers_is_refused(command):
    Path("table.csv").write_text("a,b\nx,y\nz,\n")
    assert "no column of numbers" in command.refusal("impute", "table.csv", "--out", "out.csv")


def test_a_workbook_keeps_its_formulas_formats_and_other_sheets(command):
    book = openpyxl.Workbook()
    book.create_sheet("Notes")["A1"] = "keep me"
    book.active.append(["customer_id", "a", "share", "twice"])
    for row in range(2, 22):
        book.active.append([None if row == 5 else row, None if row == 6 else row, row / 100, f"=2*B{row}"])
    book.active["C2"].number_format = "0.0%"
    book.save("table.xlsx")
    command.json("impute", "table.xlsx", "--sheet", "Sheet", "--out", "out.xlsx")
    out = openpyxl.load_workbook("out.xlsx")
    assert (out["Notes"]["A1"].value, out.active["D2"].value, out.active["C2"].number_format) == (
        "keep me",
        "=2*B2",
        "0.0%",
    )
    assert out.active["A5"].value is None and out.active["B6"].value == pytest.approx(6, abs=0.3)


def test_fills_carry_their_columns_unit(command):
    Path("table.csv").write_text("a,b\n" + "".join(f"${row},{2 * row} %\n" for row in range(20)) + "$7,\n,10 %\n")
    command.json("impute", "table.csv", "--out", "out.csv")
    assert re.fullmatch(r"(?s).*\n\$7,1[34]\.\d+ %\n\$[45]\.\d+,10 %\n", Path("out.csv").read_text())


def test_a_tight_relation_is_followed_beyond_the_observed_range(command):
    x = np.arange(2, 101, 2)
    pd.DataFrame({"x": x, "y": np.where((x > 70) | (x % 20 == 10), np.nan, 3 * x)}).to_csv("table.csv", index=False)
    command.json("impute", "table.csv", "--out", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["y"], 3 * x, atol=0.01)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_categories_and_whole_numbers_are_filled_in_their_own_form(command, suffix):
    size = np.arange(120) % 40
    truth = pd.DataFrame(
        {"size": size, "twice": 2 * size, "big": size > 19, "kind": np.where(size > 19, "=oak", "fir")}
    )
    truth = truth.assign(flag=truth["big"].astype(int), note=[f"seen on walk {row}" for row in range(120)])
    holed = truth.convert_dtypes()
    for row, name in enumerate(truth.columns[1:]):
        holed.loc[[row, 35 + row], name] = None
    holed.to_parquet("table.parquet")
    report = command.json("impute", "table.parquet", "--out", f"out.{suffix}", "--whole", "--plot", "gaps.png")
    assert report["filled"] == 8 and report["accuracy"] > report["baseline_accuracy"]
    out = {"csv": pd.read_csv, "xlsx": pd.read_excel, "parquet": pd.read_parquet}[suffix](f"out.{suffix}")
    assert out["twice"].dtype.kind == "i" and out["note"].isna().sum() == 2
    for name in ("twice", "big", "kind", "flag"):
        assert [str(cell).lstrip("'").lower() for cell in out[name]] == truth[name].astype(str).str.lower().tolist()


def test_a_row_with_nothing_to_go_on_stays_empty(command):
    Path("table.csv").write_text(
        "name,a,b\n" + "".join(f"n{row},{row},{2 * row}\n" for row in range(20)) + "x,,\ny,3,\n"
    )
    report = command.json("impute", "table.csv", "--out", "out.csv")
    assert (report["filled"], report["empty_rows"]) == (1, 1) and "\nx,,\ny,3,6" in Path("out.csv").read_text()


def test_na_among_codes_is_a_level(command):
    Path("table.csv").write_text("region,a\n" + "".join(f"{['EU', 'NA', 'AS'][row % 3]},{row}\n" for row in range(30)))
    assert command.json("impute", "table.csv", "--out", "out.csv")["filled"] == 0


def test_time_and_series_are_used_and_a_saved_model_fills_new_rows(command):
    days = pd.date_range("2024-01-01", periods=200).strftime("%Y-%m-%d")
    waves = {"north": np.sin(np.arange(200) / 5), "south": 3 + np.cos(np.arange(200) / 5)}
    truth = pd.concat([pd.DataFrame({"day": days, "site": site, "level": wave}) for site, wave in waves.items()])
    truth = truth.sample(frac=1, random_state=0).reset_index(drop=True)
    holed = truth.assign(level=truth["level"].mask(truth.index % 10 == 0))
    holed.to_csv("table.csv", index=False)
    assert "--time day" in command.json("impute", "table.csv", "--out", "out.csv")["notes"][0]
    command.json("impute", "table.csv", "--time", "day", "--series", "site", "--out", "out.csv", "--save", "model.pt")
    holed[["level", "site", "day"]].to_csv("new.csv", index=False)
    assert command.json("predict", "model.pt", "new.csv", "--out", "again.csv")["filled"] == 40
    for name in ("out.csv", "again.csv"):
        np.testing.assert_allclose(pd.read_csv(name)["level"], truth["level"], atol=0.05)


def test_draws_differ_only_in_the_holes(command, truth):
    holed = with_holes(truth.assign(huge=np.random.default_rng(1).normal(size=200)))
    holed.to_csv("table.csv", index=False)
    paths = command.json("impute", "table.csv", "--out", "out.csv.gz", "--draws", 2)["draws"]
    assert paths == ["out-1.csv.gz", "out-2.csv.gz"]
    first, second = (pd.read_csv(path)["huge"] for path in paths)
    assert ((first != second) == holed["huge"].isna()).all()


def test_regions_and_ticks_stay_and_the_model_takes_the_whole_table(command, truth):
    region, tick = np.resize(["NA", "EU", "APAC"], 200), np.resize(["1", "", ""], 200)
    with_holes(truth).assign(region=region, tick=tick).to_csv("table.csv", index=False)
    command.json("impute", "table.csv", "--out", "out.csv", "--save", "model.pt")
    filled = pd.read_csv("out.csv", dtype=str, keep_default_na=False)
    assert (filled["region"] == region).all() and (filled["tick"] == tick).all()
    assert load("model.pt").transform(pd.read_csv("table.csv"))["huge"].notna().all()
    assert command.json("predict", "model.pt", "table.csv", "--out", "again.csv")["status"] == "converged"
    with_holes(truth).assign(region=region, huge=lambda own: own["huge"] / 100).to_csv("other.csv", index=False)
    assert "other units" in command("predict", "model.pt", "other.csv", "--out", "again.csv").out


def test_ambiguous_dates_are_settled_by_a_flag(command):
    lines = [f"{day:02}.03.2024,{'' if day == 5 else day}" for day in range(1, 12)]
    Path("table.csv").write_text("\n".join(["date,y", *lines]))
    arguments = "impute", "table.csv", "--time", "date", "--out", "out.csv"
    assert "--date-order dmy" in command.refusal(*arguments)
    assert command.json(*arguments, "--date-order", "dmy")["filled"] == 1


def test_a_workbooks_formulas_are_said_to_need_running(command, truth):
    with_holes(truth).to_excel("table.xlsx", index=False)
    assert "formulas" not in command("impute", "table.xlsx", "--out", "out.xlsx").out
    book = openpyxl.load_workbook("table.xlsx")
    book.create_sheet("sums")["A1"] = "=1+1"
    book.save("table.xlsx")
    assert "formulas" in command("impute", "table.xlsx", "--out", "out.xlsx", "--sheet", "Sheet1").out
