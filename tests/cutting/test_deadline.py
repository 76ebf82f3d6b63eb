"""No work that cannot be stopped is begun without the time for it. The clock is a fake."""

import time

import numpy as np
import pytest
import scipy.optimize
import torch

from torchopt_lab import Status
from torchopt_lab.cutting import Domain, Reply
from torchopt_lab.mip.highs import Highs
from torchopt_lab.modules import CuttingPlanes


@pytest.fixture
def clock(monkeypatch):
    """A list that holds the time, which passes only when a test says so."""
    now = [time.perf_counter()]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    return now


def widths(monkeypatch, name, position):
    """The lengths of one argument in every call of a SciPy routine."""
    seen, routine = [], getattr(scipy.optimize, name)

    def noted(*arguments, **options):
        seen.append(len(arguments[position]))
        return routine(*arguments, **options)

    monkeypatch.setattr(scipy.optimize, name, noted)
    return seen


def linear(z, theta, costs):
    return costs @ torch.cat([z, theta])


def test_facility_location_factorises_only_what_is_free(monkeypatch):
    sites, customers, generator = 6, 10, np.random.default_rng(0)
    links = np.hstack([-np.repeat(np.eye(sites), customers, 0), np.eye(sites * customers)])
    served = np.hstack([np.zeros((customers, sites)), np.tile(np.eye(customers), sites)])
    constraints = {"A_ub": links, "b_ub": np.zeros(len(links)), "A_eq": served, "b_eq": np.ones(customers)}
    domain = Domain(sites, sites * customers, continuous_bounds=(0, 1), **constraints)
    costs = torch.from_numpy(generator.random((1, links.shape[1]))).requires_grad_()
    factorised = widths(monkeypatch, "nnls", 0)
    result = CuttingPlanes(linear, domain).solve(costs)
    assert result.status == Status.OPTIMAL and not factorised
    result.objective.backward()
    torch.testing.assert_close(costs.grad[0], torch.cat(result.solution).detach())
    assert factorised == [result.solution.integer.sum() * customers] and factorised[0] < sites * customers


@pytest.mark.parametrize(("time_limit", "begun"), [(0.05, False), (60, True)])
def test_dense_algebra_is_begun_only_with_time_for_it(clock, monkeypatch, time_limit, begun):
    minimised, factorised = widths(monkeypatch, "minimize", 1), widths(monkeypatch, "nnls", 0)
    domain = Domain(0, 320, continuous_bounds=(0, 1), A_eq=np.ones(320), b_eq=[1.5])
    result = CuttingPlanes(linear, domain, time_limit=time_limit).solve(torch.arange(1.0, 321)[None])
    assert result.status == Status.OPTIMAL and result.objective == pytest.approx(2)
    assert bool(minimised) == bool(factorised) == begun


def test_slow_passes_over_the_data_leave_no_time_for_a_hessian(clock, monkeypatch):
    def slow(*arguments):
        clock[0] += 1
        return linear(*arguments)

    factorised = widths(monkeypatch, "nnls", 0)
    domain = Domain(0, 30, continuous_bounds=(0, 1), A_eq=np.ones(30), b_eq=[1.5])
    result = CuttingPlanes(slow, domain, time_limit=40).solve(torch.arange(1.0, 31)[None])
    assert result.status == Status.OPTIMAL and not factorised


@pytest.mark.parametrize("bounds", [(-9, 9), (-np.inf, np.inf)])
@pytest.mark.parametrize("outcome", [Status.LIMIT, Status.FAILED])
def test_building_and_every_solve_share_one_deadline(clock, bounds, outcome):
    class Slow(Highs):
        def add(self, rows, limits):
            clock[0] += 0.25

        def solve(self, lower, upper, *, relax, gap, seconds):
            clock[0] += seconds
            return Reply(outcome)

    domain = Domain(2, 2, continuous_bounds=bounds, A_ub=[[1, 1, 1, 1]], b_ub=[1])
    result = CuttingPlanes(lambda z, theta, y: (z - y).square().sum(1), domain, backend=Slow, time_limit=4)
    assert result.solve(torch.full((1, 2), 0.7)).seconds == pytest.approx(4, abs=0.05)
