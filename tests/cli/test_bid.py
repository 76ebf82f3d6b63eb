from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.bidding import reference
from torchopt_lab.datasets.markets import market
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.auctions import read_auctions


@pytest.fixture
def log(command):
    values, rivals = (part[0].numpy() for part in market("B", 1, 600, 0)[:2])
    Path("log.csv").write_text("Value,Rival Bid\n" + "".join(f"{v},{d}\n" for v, d in zip(values, rivals, strict=True)))
    return values, rivals


def test_report_output_and_plot(command, log):
    found = command.json("bid", "log.csv", "--ros", 2, "--budget", 30, "--out", "bids.csv", "--plot", "bids.svg")
    bids = reference.paced(*log, 600, 2.0, 30.0)
    value, spend = (part[bids > log[1]].sum() for part in log)
    expected = value, spend, value / reference.hindsight(*log, 2.0, 30.0)
    assert (found["value"], found["spend"], found["share"]) == pytest.approx(expected)
    assert found["lowest_slack"] >= 0 and found["status"] == "converged"
    assert np.loadtxt("bids.csv", delimiter=",", skiprows=1)[:, 2] == pytest.approx(bids)
    assert "hindsight optimum" in Path("bids.svg").read_text()
    assert "held after every round" in command("bid", "bids.csv", "--ros", 2).out


def test_published_policies_and_limits(command, log):
    assert "was missed" in command("bid", "log.csv", "--ros", 3, "--method", "approximate").out
    assert "needs --budget" in command.refusal("bid", "log.csv", "--ros", 1, "--method", "strict-budget")
    assert command.json("bid", "log.csv", "--ros", 1, "--time-limit", 0, "--out", "part.csv")["status"] == "limit"
    assert command.json("bid", "log.csv", "--ros", 1, "--budget", 0)["spend"] == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("value,rival_bid\n1,2\n-1,2\n", "line 3, column value: '-1' is negative"),
        ("value,rival_bid\n1,2\n1,inf\n", "line 3, column rival_bid: 'inf' is not finite"),
        ("value,rival_bid\n1,2\nNaN,2\n", "line 3, column value: the amount is missing"),
        ("value,rival_bid\n1,2\n1,\n", "line 3, column rival_bid: the amount is missing"),
        ("value,rival_bid\n1,2\n1e100,2\n", "line 3, column value: '1e100' is above"),
        (
            "value,rival_bid,bid,payment\n1,2,1,\n3,2,2.5,2.6\n",
            "line 3, column payment: the payment 2.6 is above the bid",
        ),
        ("value,rival_bid,payment\n1,2,0\n3,2,9\n", "line 3, column payment: the payment 9 is above the bid"),
        ("value,price\n1,2\n", "name one with --rival-bid"),
    ],
)
def test_refusals_name_the_line(command, text, message):
    Path("log.csv").write_text(text)
    assert message in command.refusal("bid", "log.csv", "--ros", 1)


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.floats(0, 1e12), st.floats(0, 1e12)), min_size=2, max_size=6),
    st.sampled_from([",", "\t", "|"]),
    st.sampled_from([None, ("value", "rival_bid"), ("VALUE", "RivalBid")]),
)
def test_amounts_are_read_exactly(tmp_path, rows, separator, header):
    lines = [header, *rows] if header else rows
    (path := tmp_path / "log.csv").write_text("".join(separator.join(map(str, line)) + "\n" for line in lines))
    log = read_auctions(read_table(path), None, None)
    assert list(zip(log.values, log.rival_bids, strict=True)) == rows
