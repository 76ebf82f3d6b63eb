import math

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests.pretend_cuda import on, pretend_cuda
from tests.semidefinite.reference import accuracy, apply, arrays, combine, in_blocks, inner, lowest, planted, symmetric
from torchopt_lab import InputError, LimitWarning, SolveError, Status
from torchopt_lab.core import checks
from torchopt_lab.files.formats.sdpa import read_sdpa
from torchopt_lab.modules import SDP
from torchopt_lab.semidefinite import schur
from torchopt_lab.semidefinite.cone import Cone
from torchopt_lab.semidefinite.constraints import DenseConstraints
from torchopt_lab.semidefinite.lazy_slack import DRIFT, LazySlack
from torchopt_lab.semidefinite.squaring import lowest_eigenvalues

METHODS = pytest.mark.parametrize(("method", "tol"), [("primal-dual", 1e-8), ("barrier", 1e-5)])
# The value, and one unit of its last published digit. The benchmark runs the files that take longer.
PUBLISHED = {
    "truss1": (-8.999996, 1e-6),
    "truss3": (-9.109996, 1e-6),
    "truss4": (-9.009996, 1e-6),
    "truss5": (-132.6357, 1e-4),
    "control1": (17.78463, 1e-5),
    "control2": (8.3, 1e-6),
    "control3": (13.63327, 1e-5),
    "theta1": (23.0, 1e-5),
    "mcp100": (226.1574, 1e-4),
    "gpp100": (-44.9435, 1e-4),
    "qap5": (-436.0, 0.1),
    "hinf1": (2.0326, 2e-4),
    "hinf4": (274.764, 3e-2),
    "arch0": (0.566517, 1e-6),
}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def sparse(blocks):
    return [block.to_sparse() for block in blocks]


@pytest.mark.parametrize("name", PUBLISHED)
def test_sdplib(data, name):
    C, A, b, *_ = read_sdpa(data / f"sdplib/{name}.dat-s")
    result, (value, digit) = SDP().solve(C, A, b), PUBLISHED[name]
    assert result.objective.item() == pytest.approx(value, abs=digit)
    assert accuracy(C, A, b, result.solution) <= 1.01 * result.accuracy + 1e-10
    assert result.status == Status.OPTIMAL or (result.stalled and 1e-8 < result.accuracy < 2e-5)


def test_sdplib_rays(data):
    C, A, b, *_ = read_sdpa(data / "sdplib/infd1.dat-s")
    result = SDP().solve(C, A, b)
    assert result.status == Status.INFEASIBLE and result.objective == -math.inf
    assert (b @ result.solution.y).item() == pytest.approx(-1) and lowest(combine(A, result.solution.y)) > -1e-8
    C, A, b, *_ = read_sdpa(data / "sdplib/infp1.dat-s")
    result = SDP().solve(C, A, b)
    X = result.solution.X
    assert result.status == Status.UNBOUNDED and inner(arrays(C), arrays(X)) == pytest.approx(1)
    assert np.abs(apply(A, X)).max() < 1e-7 and lowest(arrays(X)) > -1e-12


@pytest.mark.parametrize("name", ["truss1", "theta1", "control1"])
def test_barrier_on_sdplib(data, name):
    C, A, b, *_ = read_sdpa(data / f"sdplib/{name}.dat-s")
    result = SDP(method="barrier", tol=1e-4).solve(C, A, b)
    assert result.status == Status.OPTIMAL and accuracy(C, A, b, result.solution) < 1e-4
    assert result.objective.item() == pytest.approx(PUBLISHED[name][0], rel=3e-4)
    assert min(result.update_ranks[0]) < sum(len(block) for block in C)


@METHODS
def test_largest_eigenvalue_and_lovasz_number(method, tol):
    C, eye = torch.from_numpy(symmetric(np.random.default_rng(0), 5)), torch.eye(5).double()
    top = SDP(method=method).solve(C, eye[None], double([1]))
    assert top.objective.item() == pytest.approx(np.linalg.eigvalsh(C)[-1], rel=4 * tol)
    edges = [torch.outer(eye[i], eye[i - 1]) + torch.outer(eye[i - 1], eye[i]) for i in range(5)]
    theta = SDP(method=method).solve(torch.ones_like(eye), [eye, *edges], double([1, 0, 0, 0, 0, 0]))
    assert theta.status == Status.OPTIMAL and theta.objective.item() == pytest.approx(5**0.5, rel=4 * tol)


@pytest.mark.parametrize(("width", "count", "density"), [(7, 3, 1.0), (1500, 100, 0.02)])
def test_diagonal_programs_match_linprog(width, count, density):
    (c,), (A,), b = in_blocks(0, [-width], count, density)
    assert SDP().solve(c, A.to_sparse(), b).objective.item() == pytest.approx(
        -linprog(-c.numpy(), A_eq=A.numpy(), b_eq=b.numpy()).fun, rel=1e-7
    )


@settings(max_examples=20)
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from([-9, -1, 1, 2, 3, 14, 14, 25]), min_size=1, max_size=4),
    st.integers(1, 45),
    st.sampled_from([0.03, 0.3, 1.0]),
)
def test_any_blocks_are_solved_dense_or_sparse(seed, sizes, count, density):
    C, A, b = in_blocks(seed, sizes, count, density)
    result = SDP(tol=1e-7).solve(C, sparse(A) if seed % 2 else A, b)
    assert result.status == Status.OPTIMAL and accuracy(C, A, b, result.solution) < 1.01e-7


@pytest.mark.parametrize("formula", [schur._by_rows, schur._by_products])
def test_sparse_schur_formulas(formula, monkeypatch):
    monkeypatch.setattr(schur, "CHUNK", 200)
    _, (A,), _ = in_blocks(0, [8], 9, 0.3)
    A[4] = 0
    cone, (X, Z) = Cone([8], A.device), torch.from_numpy(symmetric(np.random.default_rng(1), 2, 8))
    M = torch.zeros(9, 9).double()
    formula(DenseConstraints(cone, A.flatten(1)[None], 1).entries(0), cone.groups[0])(M, X.flatten(), Z.flatten())
    torch.testing.assert_close(M, torch.einsum("jab,bc,kcd,da->jk", A, X, A, Z))


@pytest.mark.parametrize("moved", [0, 1, 5, 12])
def test_lazy_slack_matches_a_fresh_one(moved):
    _, (A,), _ = in_blocks(0, [12], 5)
    lazy, eye = LazySlack(DenseConstraints(Cone([12], A.device), A.flatten(1)[None], 1), 5, 12), torch.eye(12).double()
    push = torch.from_numpy(np.random.default_rng(0).standard_normal((12, moved)))
    slack = 1.1 * eye + push @ push.T
    whitener = torch.linalg.cholesky(slack).inverse()
    new = lazy.update(lazy.exact(eye, eye), slack, whitener)
    assert moved <= new.rank <= 2 * moved
    torch.testing.assert_close(new.inverse, new.slack.inverse())
    torch.testing.assert_close(new.hessian, torch.einsum("ab,jbc,cd,kda->jk", new.inverse, A, new.inverse, A))
    assert (torch.linalg.eigvalsh(whitener @ new.slack @ whitener.T) - 1).abs().max() <= DRIFT


@METHODS
@pytest.mark.parametrize(("cost", "rows", "sides"), [(1e-12, 1, 1), (1e12, 1e-9, 1), (1, 1e9, 1e-9)])
def test_units_do_not_matter(method, tol, cost, rows, sides):
    (C, A, b), (X, _, _) = planted(0)
    found = SDP(method=method)(C * cost, A * rows, b * sides).X
    torch.testing.assert_close(found * rows / sides, X, atol=3 * tol**0.5, rtol=0)


@METHODS
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_dependent_constraints(method, tol, dtype):
    (C, A, b), (X, _, _) = planted(1)
    mix = double([[0, 0, 0, 0], *np.eye(4).tolist(), [0, 1, 0, 0], [0.3, -2, 0, 7]])
    C, A, b = C.to(dtype), torch.tensordot(mix, A, 1).to(dtype), (mix @ b).to(dtype)
    result = SDP(method=method).solve(C, A, b)
    assert result.status == Status.OPTIMAL and result.dependent == 3
    torch.testing.assert_close(result.solution.X.double(), X, atol=1e-2, rtol=0)
    b[-1] += 1
    result = SDP(method=method).solve(C, A, b)
    assert result.status == Status.INFEASIBLE and (b @ result.solution.y).item() == pytest.approx(-1, rel=1e-4)
    assert np.abs(combine(A, result.solution.y)).max() < 1e-5


def test_small_problems_are_polished():
    for seed in range(3):
        inputs, solution = planted(seed, order=8, count=12, rank=3)
        torch.testing.assert_close(tuple(SDP()(*inputs)), solution, atol=1e-6, rtol=0)


def test_zero_data():
    (C, A, b), _ = planted(0)
    assert accuracy(0 * C, A, b, SDP()(0 * C, A, b)) < 1e-8
    assert SDP()(C, A, 0 * b).X.abs().max() < 1e-7
    assert SDP()(-torch.eye(2), torch.zeros(1, 2, 2).to_sparse(), torch.zeros(1)).X.abs().max() < 1e-5


@METHODS
def test_items_without_an_answer_leave_the_others_alone(method, tol):
    C = double([[[1, 0], [0, -1]], [[1, 0], [0, -1]], [[1, 0], [0, 1]]]).requires_grad_()
    inputs = C, double([[[1, 0], [0, 0]]]), double([[2], [-1], [1]])
    result = SDP(method=method).solve(*inputs)
    assert result.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED]
    (result.objective[0] + result.solution.y.sum()).backward()
    torch.testing.assert_close(C.grad, double([[[3, 0], [0, 0]], *np.zeros((2, 2, 2)).tolist()]), atol=1e-3, rtol=0)
    with pytest.raises(SolveError, match="INFEASIBLE for batch items 1"):
        SDP()(*inputs)


@pytest.mark.parametrize(("C", "A", "b", "value"), [([0, -1], [1, -1e-9], -1, -1e9), ([1, 0], [1e-9, 1], 1, 1e9)])
def test_a_very_large_solution_is_not_taken_for_a_ray(C, A, b, value):
    result = SDP().solve(double(C), double([A]), double([b]))
    assert result.status == Status.OPTIMAL and result.objective.item() == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("max_iter", [5, 15, None])
def test_an_unfinished_solve_gives_no_false_bound(max_iter):
    (C, A, b), (X, _, _) = planted(1, order=6, count=5)
    units = torch.logspace(0, -6, 6).double()
    result = SDP(max_iter=max_iter).solve(C * units.outer(units), A * units.outer(units), b)
    assert result.bound >= (C * X).sum() - 1e-6


def test_an_unfinished_solve_keeps_a_true_bound():
    inputs, (X, _, _) = planted(1)
    result = SDP(max_iter=6).solve(*inputs)
    assert result.status == Status.LIMIT and (inputs[0] * X).sum() <= result.bound < math.inf


@pytest.mark.parametrize("order", [2, 20, 48])
def test_squaring_finds_the_lowest_eigenvalues(order):
    stack = torch.from_numpy(symmetric(np.random.default_rng(0), 40, order))
    stack[20:] = stack[20:] @ stack[20:] * torch.logspace(-2, 4, 20)[:, None, None] - torch.eye(order)
    stack[:20] *= torch.logspace(-30, 30, 20)[:, None, None]
    stack[0], stack[1] = 0, torch.eye(order)
    torch.testing.assert_close(lowest_eigenvalues(stack), torch.linalg.eigvalsh(stack)[:, 0], atol=0.03, rtol=0.03)


@pytest.mark.parametrize("layout", ["batched", "shared", "sparse"])
def test_a_large_batch_matches_its_items(layout):
    """Large enough for squaring, and for leaving out the items that finish early."""
    C, A, b = in_blocks(0, [24, 12, -3], 46 if layout == "sparse" else 5, 0.05)
    A, b = [torch.cat([rows, rows[:1]]) for rows in A], torch.cat([b, b[:1]]).repeat(24, 1)
    b[1::2, -1] += 1  # Contradicts the first constraint.
    b *= torch.logspace(-1, 1, 24)[:, None]
    given = {"batched": [rows.expand(24, *rows.shape) for rows in A], "shared": A, "sparse": sparse(A)}[layout]
    with pretend_cuda():
        result = on("cpu", SDP().solve(*on("cuda", (C, given, b))))
    assert result.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE] * 12
    X, y, S = result.solution
    for item in range(0, 24, 2):
        assert accuracy(C, A, b[item], ([part[item] for part in X], y[item], [part[item] for part in S])) < 1.01e-8


def test_limits_stalls_and_warm_starts():
    inputs, _ = planted(2, order=6, count=6)
    with pytest.warns(LimitWarning):
        SDP(max_iter=2)(*inputs)
    late, stuck = SDP(time_limit=0).solve(*inputs), SDP(tol=1e-30).solve(*inputs)
    assert (late.status, late.iterations, late.stalled) == (Status.LIMIT, 1, False)
    assert stuck.status == Status.LIMIT and stuck.stalled and stuck.accuracy < 1e-10 and stuck.iterations < 50
    cold = SDP().solve(*inputs)
    warm = SDP().solve(*inputs, warm_start=cold.solution)
    assert warm.iterations < cold.iterations and warm.objective.item() == pytest.approx(cold.objective.item(), rel=1e-7)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_gradients_match_finite_differences(layout):
    sizes, count = ([3, -2], 4) if layout == "dense" else ([36, -3, 2], 30)
    density = 1.0 if layout == "dense" else 0.1
    (C, A, b), (dC, dA, db) = in_blocks(3, sizes, count, density), in_blocks(4, sizes, count)

    def loss(steps):
        costs = [block + steps[0] * change for block, change in zip(C, dC, strict=True)]
        rows = [block + steps[1] * change * (block != 0) for block, change in zip(A, dA, strict=True)]
        result = SDP(tol=1e-11).solve(costs, sparse(rows) if layout == "sparse" else rows, b + steps[2] * db)
        X, y, S = result.solution
        parts = [sum((block * change).sum() for block, change in zip(own, dC, strict=True)) for own in (X, S)]
        return torch.stack([result.objective, y @ db, *parts])

    exact = torch.autograd.functional.jacobian(loss, torch.zeros(3).double())
    differences = torch.stack([(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * torch.eye(3).double()], 1)
    assert ((exact - differences).norm(dim=1) <= 1e-3 * differences.norm(dim=1)).all()


def test_a_solution_that_is_not_unique_warns():
    C = torch.eye(3, dtype=torch.float64, requires_grad=True)
    X = SDP()(C, torch.eye(3)[None], torch.ones(1)).X
    with pytest.warns(RuntimeWarning, match="not unique"):
        X[0, 0].backward()
    assert C.grad.isfinite().all()


def test_other_forms_of_input():
    (C,), (A,), b = in_blocks(0, [40], 25, 0.02)
    value = SDP().solve(C, A, b).objective
    for rows in ([scipy.sparse.csr_array(row) for row in A.numpy()], scipy.sparse.csr_array(A.flatten(1).numpy())):
        torch.testing.assert_close(SDP().solve(scipy.sparse.csr_array(C.numpy()), rows, b.numpy()).objective, value)
    A = A.to_sparse()
    with pretend_cuda():
        C, A, b = on("cuda", (C, A, b))
        batched = on("cpu", SDP().solve(torch.stack([C, 2 * C]), A, b))
        assert SDP(method="barrier", max_iter=3).solve(C, A, b).status == Status.LIMIT
    torch.testing.assert_close(batched.objective, torch.stack([value, 2 * value]))
    cheapest = SDP(blocks=[-2])(double([[1, 2], [4, 3]]), torch.ones(1, 2), [1.0]).X
    torch.testing.assert_close(cheapest, double([[0, 1], [1, 0]]))


def test_bad_input():
    (C, A, b), _ = planted(0)
    skewed, wide = A.clone(), torch.zeros(30, 40, 40)
    skewed[2, 0, 1] += 1
    wide[7, 3, 5] = 1
    huge = torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**6), check_invariants=True)
    for inputs, message in [
        ((C.triu(), A, b), r"C is not symmetric: C\[0, 1\]"),
        ((C, skewed, b), r"A\[2, 0, 1\] differs from A\[2, 1, 0\]"),
        (([torch.eye(40)], [wide.to_sparse()], torch.ones(30)), r"A\[0\]\[7, 3, 5\]"),
        ((C, A[:3], b), r"A must have the shape \(..., 4, 4, 4\)"),
        (([C, C], [A], b), "list of as many"),
        ((C, A, b[:0]), "at least one"),
        ((huge, [huge], [1.0]), "GB"),
    ]:
        with pytest.raises(InputError, match=message):
            SDP()(*inputs)
    with pytest.raises(InputError, match=r"warm_start\.y"):
        SDP().solve(C, A, b, warm_start=(C, b[:1], C))
    with pytest.raises(InputError, match="blocks"):
        SDP(blocks=[2, 0])


@pytest.mark.parametrize("sizes", [[4], [3, -2, 3, 2]])
def test_jammed_items_of_a_batch_begin_again(sizes):
    programs = [in_blocks(seed, sizes, 4) for seed in range(20)]
    C, A = ([torch.stack(blocks) for blocks in zip(*(own[part] for own in programs), strict=True)] for part in (0, 1))
    layer, b = SDP(blocks=sizes), torch.stack([own[2] for own in programs])
    cold = layer.solve(C, A, b)
    X, y, S = cold.solution
    warm = layer.solve(C, A, b, warm_start=(S, y, X))
    assert (warm.status == Status.OPTIMAL).all()
    torch.testing.assert_close(warm.objective, cold.objective, rtol=1e-6, atol=1e-6)


def test_beginning_again_loses_neither_the_best_point_nor_a_ray():
    (C, A, b), _ = planted(2, order=6, count=6)
    start = SDP().solve(C, A, b).solution
    for max_iter in (7, 9, 11, 13, 200):
        assert SDP(tol=1e-30, max_iter=max_iter).solve(C, A, b, warm_start=start).accuracy < 1e-12
        assert SDP(max_iter=max_iter).solve(C, A, -b, warm_start=start).status == Status.INFEASIBLE


@pytest.mark.parametrize(("items", "order", "count"), [(1, 10**7, 1), (1, 1000, 10**7), (10**10, 3, 2)])
def test_a_program_too_large_is_refused_unread(items, order, count):
    one = torch.ones(1)
    with pytest.raises(InputError, match="GB"):
        SDP()(one.expand(items, order, order), one.expand(count, order, order), one.expand(count))


def test_a_shared_dense_A_counts_once_for_each_item(monkeypatch):
    monkeypatch.setattr(checks, "machine_memory", lambda: 10**7)
    (C, A, b), _ = planted(0, order=30, count=40)
    with pytest.raises(InputError, match="for each item"):
        SDP()(C.expand(10, -1, -1), A, b)
