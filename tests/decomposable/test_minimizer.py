import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchopt_lab import InputError, LimitWarning, Status
from torchopt_lab.datasets.chains import chain
from torchopt_lab.decomposable import Terms
from torchopt_lab.modules import DecomposableMinimizer

METHODS = pytest.mark.parametrize("method", ["bundle", "selective"])


def distance(x, y):
    return (x[:, 0] - y).abs()


def jump(x):
    return (x[:, 0] - x[:, 1]).abs()


def on_own_coordinates(function, count, shapes=()):
    return Terms(function, np.arange(count)[:, None], shapes)


def cvxpy_minimum(groups, parameters, box, ridge=0.0):
    theta = cp.Variable(len(box[0]))
    terms = [
        cp.max(slopes.numpy() @ theta[support] + offsets.numpy()) + cp.norm(theta[support] - centre.numpy())
        for group, own in zip(groups, parameters, strict=True)
        for support, slopes, offsets, centre in zip(group.support, *own, strict=True)
    ]
    objective = sum(terms) + ridge / 2 * cp.sum_squares(theta)
    return cp.Problem(cp.Minimize(objective), [theta >= box[0], theta <= box[1]]).solve("CLARABEL")


@METHODS
@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.5]))
def test_bounds_enclose_the_optimum_in_every_round(method, seed, ridge):
    groups, parameters = zip(chain(3, 2, seed), chain(2, 3, seed + 1), chain(1, 2, seed + 2), strict=True)
    # One coordinate is fixed, one is held tight, and no term touches the last.
    box = np.array([[-2, 0.3, -0.1, -9, 1], [3, 0.3, 0.0, 5, 2]])
    minimum = cvxpy_minimum(groups, parameters, box, ridge)
    result = DecomposableMinimizer(groups, box, ridge=ridge, method=method).solve(*sum(parameters, ()))
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(minimum, rel=2e-6)
    assert all(record.bound - 1e-6 <= minimum <= record.objective + 1e-6 for record in result.history)
    theta = result.solution
    values = [group.function(theta[group.support], *own).sum() for group, own in zip(groups, parameters, strict=True)]
    assert_close(result.objective, sum(values) + ridge / 2 * theta @ theta)
    assert (box[0] <= theta.numpy()).all() and (theta.numpy() <= box[1]).all()


@pytest.mark.parametrize("count", [8, 128, 1024])
def test_calls_per_term_stay_flat(count):
    terms, parameters = chain(count, seed=1)
    result = DecomposableMinimizer(terms, (-3, 3)).solve(*parameters)
    assert result.status == Status.OPTIMAL and result.calls.max() <= 20


def test_the_selective_method_queries_terms_unevenly_and_counts_truly():
    (terms, parameters), seen = chain(6), []

    def counted(x, name, *own):
        seen.extend(name.long().tolist())
        return terms.function(x, *own)

    layer = DecomposableMinimizer(Terms(counted, terms.support, [(), *terms.shapes]), (-3, 3), method="selective")
    calls = layer.solve(torch.arange(6.0), *parameters).calls
    assert calls.tolist() == np.bincount(seen).tolist() and calls.min() < calls.max()


@METHODS
@pytest.mark.parametrize(("unit", "scale"), [(1.0, 1.0), (1e-6, 1e9), (1e7, 1e-12)])
def test_a_median_in_any_units_from_a_black_box(method, unit, scale):
    def black_box(x, y):
        apart = x.detach().numpy()[:, 0] - y.numpy()
        return torch.from_numpy(scale * np.abs(apart)), torch.from_numpy(scale * np.sign(apart))[:, None]

    layer = DecomposableMinimizer(Terms(black_box, [[0]] * 3, [()]), (-50 * unit, 100 * unit), method=method)
    assert layer(unit * torch.tensor([1.0, 2.0, 7.0])).item() == pytest.approx(2 * unit, rel=1e-4)


@METHODS
@pytest.mark.parametrize(
    ("function", "box", "minimum"),
    [
        (lambda x: (x - 0.3).abs().sum(1), (-1, 1), 0),
        (lambda x: (x - 0.3).square().sum(1), (-1, 1), 0),
        (lambda x: x.square().sum(1), (-1, 1), 0),
        (lambda x: 0 * x.sum(1) + 1, (-1, 1), 2),
        (lambda x: x.sum(1), (0, 1), 0),
        (lambda x: x.sum(1), (2, 2), 4),
        (lambda x: (x.exp() - x).sum(1), (-10, 30), 2),
        (lambda x: (x - 0.3).abs().sum(1) + 1, (-1e6, 1e6), 2),
    ],
    ids=["kink", "square", "centre", "constant", "corner", "point", "steep", "wide"],
)
def test_degenerate_problems(method, function, box, minimum):
    result = DecomposableMinimizer(on_own_coordinates(function, 2), box, method=method).solve()
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(minimum, rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("width", [1e8, 1e12, 1e15, 1e30])
def test_a_vast_box_does_not_loosen_the_proof(width):
    layer = DecomposableMinimizer(Terms(distance, [[0]] * 3, [()]), (-width, width), max_iter=25)
    result = layer.solve(torch.tensor([1.0, 2.0, 7.0]))
    assert result.bound <= 6
    assert result.objective <= 6 + 6e-6 if result.status == Status.OPTIMAL else width > 1e8


def test_a_coordinate_that_all_terms_share():
    y = torch.linspace(0, 1, 301).double()
    star = Terms(jump, [[0, leaf] for leaf in range(1, 302)])
    fit = Terms(lambda x, y: 2 * distance(x, y), np.arange(1, 302)[:, None], [()])
    assert_close(
        DecomposableMinimizer([star, fit], (-1, 3), tol=1e-9)(y), torch.cat([y[150:151], y]), atol=1e-5, rtol=0
    )


@METHODS
def test_the_minimum_has_the_right_gradient_at_kinks(method):
    terms, parameters = chain(3)
    ridge = torch.tensor(0.2, dtype=torch.float64)
    inputs = [part.requires_grad_() for part in (*parameters, ridge)]
    directions = [torch.from_numpy(np.random.default_rng(0).standard_normal(part.shape)) for part in inputs]

    def minimum(step):
        *own, weight = (part + step * direction for part, direction in zip(inputs, directions, strict=True))
        return DecomposableMinimizer(terms, (-3, 3), ridge=weight, method=method, tol=1e-8).solve(*own).objective

    slope = sum((a * b).sum() for a, b in zip(torch.autograd.grad(minimum(0), inputs), directions, strict=True))
    assert slope.item() == pytest.approx((minimum(1e-3) - minimum(-1e-3)).item() / 2e-3, rel=2e-3)


def test_the_minimiser_of_total_variation_has_the_gradient_of_its_plateaus():
    y = torch.tensor([1.0, 1.4, 0.9, 5.0, 5.5, 12.0], dtype=torch.float64, requires_grad=True)
    terms = [on_own_coordinates(lambda x, y: -y * x[:, 0], 6, [()]), Terms(jump, np.arange(5)[:, None] + [0, 1])]
    layer = DecomposableMinimizer(terms, (0, 8), ridge=1.0)
    assert_close(layer(y), y.new_tensor([4.3 / 3] * 3 + [5.0, 5.5, 8.0]), atol=1e-6, rtol=0)
    expected = torch.block_diag(torch.full((3, 3), 1 / 3), torch.eye(2), torch.zeros(1, 1)).double()
    assert_close(torch.autograd.functional.jacobian(layer, y), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("ridge", "cause"), [(0.0, "ridge is 0"), (1.0, r"terms\[0\] is curved")])
def test_other_minimisers_refuse_a_gradient(ridge, cause):
    terms, parameters = chain(2)
    theta = DecomposableMinimizer(terms, (-3, 3), ridge=ridge)(*(part.requires_grad_() for part in parameters))
    with pytest.raises(NotImplementedError, match=cause):
        theta.sum().backward()


@METHODS
def test_limits_and_warm_starts(method):
    terms, parameters = chain(4)
    best = DecomposableMinimizer(terms, (-3, 3)).solve(*parameters)
    hurried = DecomposableMinimizer(terms, (-3, 3), method=method, max_iter=2)
    result = hurried.solve(*parameters, warm_start=best.solution)
    assert result.status == Status.LIMIT and result.bound < best.bound and result.objective <= best.objective
    with pytest.warns(LimitWarning):
        hurried(*parameters)


def test_single_terms_and_shared_parameters():
    terms = [on_own_coordinates(distance, 2, [()]), Terms(lambda x, y: 3 * distance(x, y), [1], [()])]
    theta = DecomposableMinimizer(terms, (0, 9))(torch.tensor(1.0), torch.tensor([4.0, 5.0]))
    assert_close(theta, torch.tensor([[1.0, 4.0], [1.0, 5.0]]), atol=1e-4, rtol=0)


@METHODS
def test_a_term_that_is_not_convex_is_named(method):
    terms = [Terms(jump, [0, 1]), on_own_coordinates(lambda x, sign: sign * x[:, 0] ** 2, 2, [()])]
    with pytest.raises(InputError, match=r"Term 1 of terms\[1\] is not convex"):
        DecomposableMinimizer(terms, (-1, 1), method=method)([1.0, -0.5])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Terms(jump, [[0, 0]]), "twice"),
        (lambda: Terms(jump, [[0, -1]]), "index -1"),
        (lambda: Terms(jump, [[0, 1]], shapes=(3,)), "one shape for each"),
        (lambda: DecomposableMinimizer([jump], (0, 1)), "Terms"),
        (lambda: DecomposableMinimizer(Terms(jump, [0, 1]), (0, math.inf)), "finite"),
        (lambda: DecomposableMinimizer(Terms(jump, [0, 1]), (1, 0)), "empty"),
        (lambda: DecomposableMinimizer(Terms(jump, [0, 2]), ([0, 0], 1)), "at least 3"),
        (lambda: DecomposableMinimizer(Terms(jump, [0, 1]), (0, 1))(1.0), "0 parameter"),
        (lambda: DecomposableMinimizer(on_own_coordinates(distance, 2, [()]), (0, 1))([1, 2, 3]), r"end in \(2,\)"),
        (lambda: DecomposableMinimizer(Terms(torch.sum, [0, 1]), (0, 1))(), "one value for each row"),
        (lambda: DecomposableMinimizer(Terms(lambda x: -x[:, 0].log(), [0]), (-2, 1))(), "finite in the whole box"),
        (lambda: DecomposableMinimizer(Terms(lambda x: x[:, 0].detach(), [0]), (0, 1))(), "subgradients"),
        (lambda: DecomposableMinimizer(Terms(jump, [0, 1]), (0, 1)).solve(warm_start=[0.0]), "warm_start"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_rounded_values_do_not_lift_the_bound():
    # In float32 these values near 1e4 round upwards, and the two terms cancel to 2e-4.
    terms = Terms(lambda x, level: (x[:, 0].abs() + level).float(), [[0], [1]], shapes=[()])
    levels = torch.tensor([1e4 + 6e-4, -1e4 - 4e-4], dtype=torch.float64)
    result = DecomposableMinimizer(terms, (-1, 1), max_iter=20).solve(levels)
    assert result.bound <= levels.sum() and result.status == Status.LIMIT


def test_problems_too_large_for_the_machine_are_refused():
    with pytest.raises(InputError, match="The support needs"):
        Terms(abs, torch.arange(2).expand(10**11, 2))
    terms = Terms(lambda x, a, b: (a * x[:, 0] - b).abs(), [0], shapes=[(), ()])
    with pytest.raises(InputError, match="Keeping the cuts needs"):
        DecomposableMinimizer(terms, (0, 1)).solve(torch.ones(10**5, 1), torch.ones(10**5))
