from pathlib import Path

import pytest

NAMED = "tent,stove,rope\n5,2,4\n5,9,5\n"
BARE = "5,2,4\n5,9,5\n"
ARGUMENTS = ("knapsack", "s.csv", "--rewards", "r.csv", "--capacity", 10, "--penalty", 4)


def write(scenarios, rewards):
    Path("s.csv").write_text(scenarios)
    Path("r.csv").write_text(rewards)


@pytest.mark.parametrize(
    ("scenarios", "rewards", "selected"),
    [
        (NAMED, "item,reward\nRope,4\ntent,6\nstove,5\n", ["tent", "rope"]),
        (NAMED, "rope,4\ntent,6\nstove,5\n", ["tent", "rope"]),
        (NAMED, "stove,rope,tent\n5,4,6\n", ["tent", "rope"]),
        (NAMED, "reward\n6\n5\n4\n", ["tent", "rope"]),
        (NAMED, "6,5,4\n", ["tent", "rope"]),
        (NAMED, "reward,item\n4,rope\n6,tent\n5,stove\n", ["tent", "rope"]),
        (BARE, "6\n5\n4\n", ["1", "3"]),
        (BARE, "tent,6\nstove,5\nrope,4\n", ["tent", "rope"]),
        ("scenario,tent,stove,rope\n1,5,2,4\n2,5,9,5\n", "6\n5\n4\n", ["tent", "rope"]),
        (",tent,stove,rope\n0,5,2,4\n1,5,9,5\n", "tent,6\nstove,5\nrope,4\n", ["tent", "rope"]),
        ("day,tent,stove,rope\nMon,5,2,4\nTue,5,9,5\n", "tent,6\nstove,5\nrope,4\n", ["tent", "rope"]),
        ("tent\n5\n", "tent,10\n", ["tent"]),
    ],
)
def test_layouts(command, scenarios, rewards, selected):
    write(scenarios, rewards)
    found = command.json(*ARGUMENTS)
    assert (found["status"], found["selected"], found["objective"]) == ("optimal", selected, 10)


@pytest.mark.parametrize("method", ["hybrid", "exact", "stochastic"])
def test_methods(command, method):
    write(NAMED, "6,5,4\n")
    found = command.json(*ARGUMENTS, "--method", method)
    assert found["selected"] == ["tent", "rope"]
    assert (found["status"], found["bound"] is None) == (
        ("converged", True) if method == "stochastic" else ("optimal", False)
    )


def test_report_table_and_plot(command):
    write(NAMED, "6,50,4\n")
    outcome = command(*ARGUMENTS, "--out", "chosen.csv", "--plot", "load.png")
    assert "Selected 1 of 3 items on 2 scenarios: proved optimal" in outcome.out
    rows = [line.split(",")[:2] for line in Path("chosen.csv").read_text().splitlines()]
    assert rows == [["item", "selected"], ["tent", "0"], ["stove", "1"], ["rope", "0"]]
    assert Path("load.png").read_bytes().startswith(b"\x89PNG")


def test_no_time_gives_an_answer_with_its_bound(command):
    write(NAMED, "6,5,4\n")
    found = command.json(*ARGUMENTS, "--method", "hybrid", "--time-limit", 0)
    assert found["status"] == "limit" and found["objective"] <= 10 <= found["bound"]


@pytest.mark.parametrize(
    ("scenarios", "rewards", "cause"),
    [
        (NAMED, "6\n5\n", "2 reward(s), but s.csv has 3 item(s)"),
        (NAMED, "tent,6\nstove,5\n", "no reward for 'rope'"),
        (NAMED, "tent,6\nstove,5\nrop,4\n", "reward for 'rop'"),
        (NAMED, "tent,6\nstove,5\nTent,4\n", "two rewards"),
        (NAMED, "1,2,3\n4,5,6\n", "name,value lines"),
        (NAMED + "5,,4\n", "6,5,4\n", "line 4, column stove: the weight is missing"),
        (NAMED + "heavy,1,4\n", "6,5,4\n", "line 4, column tent: 'heavy' is not a number. Write the weight"),
    ],
)
def test_refusals(command, scenarios, rewards, cause):
    write(scenarios, rewards)
    assert cause in command.refusal(*ARGUMENTS)
