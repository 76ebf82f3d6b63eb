"""The engine on integer problems, against enumeration."""

import math
import sys

import pytest
import torch

from tests.cutting.problems import Squares, budget, integer_problem, regression
from torchopt_lab import InputError, SolveError, Status
from torchopt_lab.cutting import Domain
from torchopt_lab.cutting.outer_approximation import Method, OuterApproximation


def solved(seed, name, backend="cbc", **limits):
    domain, oracle, best = integer_problem(seed)
    method = Method(name, 20 if seed % 3 else None, backend)
    answer, history = OuterApproximation(domain, oracle, method, lower_bound=0.0 if seed % 8 > 3 else -math.inf).solve(
        budget(**limits)
    )
    if answer.point is not None:
        assert answer.objective == pytest.approx(oracle(answer.point[None], None)[0].item(), rel=1e-9, abs=0)
    if name != "stochastic":
        assert max(answer.bound, *(record.bound for record in history)) <= best * (1 + 1e-9), seed
    assert answer.status != Status.OPTIMAL or answer.objective <= best * (1 + 1e-4), seed
    return answer


@pytest.mark.parametrize(
    ("name", "backend", "seeds"),
    [
        ("hybrid", "cbc", range(52)),
        ("exact", "cbc", range(100, 116)),
        ("hybrid", "highs", range(132, 144)),
        ("exact", "highs", range(156, 164)),
    ],
)
def test_proofs(name, backend, seeds, capfd):
    assert [seed for seed in seeds if solved(seed, name, backend).status != Status.OPTIMAL] == []
    assert capfd.readouterr() == ("", "")


def test_cbc_leaves_torch_its_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        solved(1, "exact")
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_stochastic_cuts_prove_nothing():
    for seed in range(8):
        assert solved(seed, "stochastic")[2:] == (None, None, Status.CONVERGED)


@pytest.mark.parametrize("name", ["hybrid", "exact"])
def test_stopping_early(name):
    answers = [solved(seed, name, max_iter=1 + seed % 5) for seed in range(200, 220)]
    assert Status.LIMIT in {answer.status for answer in answers}
    assert all((answer.point is None) == (answer.status == Status.FAILED) for answer in answers)


def test_a_start_that_meets_the_known_bound_needs_no_master(monkeypatch):
    monkeypatch.setitem(sys.modules, "mip", None)
    oracle, start = Squares(*regression(1, 9, 3)), torch.ones(1, 3, dtype=torch.float64)
    known = oracle(start, None)[0].item()
    domain = Domain(3, A_eq=[[1, 1, 1]], b_eq=[3])
    assert (
        OuterApproximation(domain, oracle, Method(), starts=start, lower_bound=known).solve(budget())[0].status
        == Status.OPTIMAL
    )
    with pytest.raises(SolveError, match=r"CBC solver could not be loaded.*highs"):
        OuterApproximation(domain, oracle, Method()).solve(budget())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "no variables"),
        ({"integer": 2, "integer_bounds": (0, math.inf)}, "finite"),
        ({"integer": 2, "integer_bounds": (0, [1, 2, 3])}, "one number or 2"),
        ({"continuous": 2, "continuous_bounds": (0, None)}, "math.inf"),
        ({"integer": 2, "A_ub": [[1, 1]]}, "both or neither"),
        ({"integer": 2, "A_eq": [[1, 1, 1]], "b_eq": [1]}, "each of the 2 variables"),
    ],
)
def test_bad_domains(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Domain(**arguments)
