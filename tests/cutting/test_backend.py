"""A user's own backend."""

import itertools
import pickle

import numpy as np
import pytest
import torch

from tests.cutting.problems import grid, regression
from torchopt_lab import InputError, Status, load, save
from torchopt_lab.cutting import Domain, Reply
from torchopt_lab.mip.highs import Highs
from torchopt_lab.modules import CuttingPlanes, InterpretableCompletion, SparseRegression, StochasticKnapsack

X, Y = regression(1, 30, 4)
DOMAIN = Domain(4, A_eq=[[1] * 4], b_eq=[2])


class Enumeration:
    """For masters whose only continuous variable is the last. It leaves relaxations to HiGHS."""

    solves = 0

    def __init__(self, size, integer):
        self.rows, self.limits, self.relaxation = np.empty((0, size)), np.empty(0), Highs(size, integer)

    def add(self, rows, limits):
        self.rows, self.limits = np.vstack([self.rows, rows]), np.append(self.limits, limits)
        self.relaxation.add(rows, limits)

    def solve(self, lower, upper, *, relax, gap, seconds):
        if relax:
            return self.relaxation.solve(lower, upper, relax=True, gap=gap, seconds=seconds)
        Enumeration.solves += 1
        z = np.array(list(itertools.product(*map(np.arange, lower[:-1], upper[:-1] + 1))))
        excess, cuts = z @ self.rows[:, :-1].T - self.limits, self.rows[:, -1] < 0
        heights = (excess[:, cuts] / -self.rows[cuts, -1]).max(1, initial=lower[-1])
        heights[(excess[:, ~cuts] > 1e-9).any(1) | (heights > upper[-1])] = np.inf
        if heights.min() == np.inf:
            return Reply(Status.INFEASIBLE)
        return Reply(Status.OPTIMAL, [np.append(z[heights.argmin()], heights.min())], heights.min())


def squares(z, theta, X, y):
    return (X @ z - y).square()


def test_it_solves_the_master_and_pickles():
    points, before = grid(4)[grid(4).sum(1) == 2], Enumeration.solves
    result = pickle.loads(pickle.dumps(CuttingPlanes(squares, DOMAIN, backend=Enumeration))).solve(X, Y)
    assert result.status == Status.OPTIMAL and Enumeration.solves > before
    assert torch.equal(result.solution.integer, points[(points @ X.T - Y).square().mean(1).argmin()])


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (lambda **options: StochasticKnapsack(2.0, 4.0, method="exact", **options), (Y[:4].abs(), X.abs())),
        (lambda **options: SparseRegression(2, method="exact", **options), (X, Y)),
    ],
)
def test_other_layers_on_the_engine_take_it(build, data):
    before = Enumeration.solves
    result = build(backend=lambda size, integer: Enumeration(size, integer)).solve(*data)
    assert Enumeration.solves > before and result.objective.item() == pytest.approx(build().solve(*data).objective)


def test_a_model_that_was_given_one_can_be_stored(tmp_path):
    save(InterpretableCompletion(X, 2, backend=Enumeration), tmp_path / "model.pt")
    assert load(tmp_path / "model.pt").k == 2


@pytest.mark.parametrize("backend", ["gurobi", None, 3, Enumeration(2, 1), dict, lambda: None, lambda size, integer: 3])
def test_a_wrong_object_is_refused(backend):
    with pytest.raises(InputError, match=r"backend must .*cutting\.Backend"):
        CuttingPlanes(squares, DOMAIN, backend=backend)(X, Y)


def replying(reply):
    class Fixed(Enumeration):
        def solve(self, lower, upper, **options):
            return reply(lower, upper)

    return CuttingPlanes(squares, DOMAIN, backend=Fixed, method="exact", max_iter=9)


@pytest.mark.parametrize(
    "reply", [None, (0, [], 0.0), Reply("optimal"), Reply(Status.OPTIMAL, [[0, 1]]), Reply(Status.LIMIT, (), None)]
)
def test_a_malformed_reply_is_refused(reply):
    with pytest.raises(InputError, match="must return"):
        replying(lambda *_: reply).solve(X, Y)


@pytest.mark.parametrize(
    "reply",
    [
        lambda lower, upper: Reply(Status.OPTIMAL, [np.append(upper[:-1], 0)], 0.0),
        lambda lower, upper: Reply(Status.OPTIMAL, [np.append(lower[:-1] + 0.5, 0)], 0.0),
        lambda lower, upper: Reply(Status.OPTIMAL, [np.full(5, np.nan)], 0.0),
        lambda lower, upper: Reply(Status.OPTIMAL, [], 1e9),
        lambda lower, upper: Reply(Status.LIMIT, [], np.nan),
    ],
    ids=["breaks a row", "fractional", "nan", "no point", "no bound"],
)
@pytest.mark.filterwarnings("ignore:A reply of the backend")
def test_a_wrong_reply_gives_neither_an_infeasible_answer_nor_a_proof(reply):
    assert replying(reply).solve(X, Y).status == Status.FAILED
    points = grid(4)[grid(4).sum(1) == 2]
    values = (points @ X.T - Y).square().mean(1)
    result = replying(reply).solve(X, Y, warm_start=(points[values.argmax()], []))
    assert result.status == Status.LIMIT and result.solution.integer.sum() == 2 and result.bound <= values.min()


def test_a_rejected_reply_names_its_backend():
    with pytest.warns(UserWarning, match="backend Fixed was rejected"):
        replying(lambda lower, upper: Reply(Status.OPTIMAL, [upper.clip(max=0) + 99], 0.0)).solve(X, Y)
