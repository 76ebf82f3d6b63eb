"""Sparse matrices, redundant equalities, and the derivatives that a domain cannot carry."""

import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog
from torch.autograd import forward_ad

from torchopt_lab import InputError, Status
from torchopt_lab.cutting import Domain
from torchopt_lab.cutting.region import Region
from torchopt_lab.modules import CuttingPlanes

ASSIGNMENT = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])
STEP = np.eye(5, 4) - np.eye(5, 4, -1)
GRID, SUPPLY = np.hstack([np.kron(np.eye(5), STEP), np.kron(STEP, np.eye(5))]), np.eye(25)[0] - np.eye(25)[-1]
ROWS = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
SPARSE = [
    sparse.csr_array,
    sparse.coo_matrix,
    sparse.lil_array,
    lambda rows: torch.tensor(rows).to_sparse(),
    lambda rows: torch.tensor(rows).to_sparse_csr(),
]


def linear(z, theta, costs):
    return costs @ torch.cat([z, theta])


def distance(z, theta, rows):
    return (theta - rows).square().sum(1)


def costs(*shape):
    return torch.from_numpy(np.random.default_rng(0).uniform(0.1, 1, shape))


@pytest.mark.parametrize("kind", SPARSE)
def test_sparse_matrices_are_solved_as_given(kind):
    # Float32 would round this weight to the limit, and let the first variable in.
    rows, limits = np.array([[2**24 + 1] + [0] * 24]), [2**24]
    domain = Domain(25, A_eq=kind(ASSIGNMENT), b_eq=np.ones(10), A_ub=kind(rows), b_ub=limits)
    assert (Region.of(domain).at_most[0].toarray() == rows).all()
    table = costs(5, 5) + torch.eye(5)
    result = CuttingPlanes(linear, domain).solve(table.view(1, 25))
    assert result.objective.item() == pytest.approx(table[linear_sum_assignment(table)].sum().item())


@pytest.mark.parametrize("cardinality", [None, 10])
def test_a_large_sparse_domain_is_never_made_dense(cardinality):
    size = 200_000
    rows = sparse.eye(size) - sparse.eye(size, k=1)
    tracemalloc.start()
    try:
        domain = Domain(0, size, continuous_bounds=(0, 1), A_ub=rows, b_ub=np.zeros(size), cardinality=cardinality)
        assert tracemalloc.get_traced_memory()[1] < 1000 * size
    finally:
        tracemalloc.stop()
    assert Region.of(domain).at_most[0].format == "csr"
    with pytest.raises(InputError, match=r"needs about .* GB"):
        CuttingPlanes(linear, domain)


def test_a_solve_leaves_no_dense_table_in_a_pickle():
    domain = Domain(25, A_eq=sparse.csr_array(ASSIGNMENT), b_eq=np.ones(10))
    before = len(pickle.dumps(domain))
    CuttingPlanes(linear, domain).solve(costs(1, 25))
    assert len(pickle.dumps(domain)) < before + ASSIGNMENT.nbytes


@pytest.mark.parametrize(
    ("rows", "cause"), [([[np.nan, 1]], "finite"), ([[1j, 1]], "real"), ([[1, 1, 1]], "each of the 2 variables")]
)
def test_bad_sparse_matrices(rows, cause):
    with pytest.raises(InputError, match=cause):
        Domain(2, A_ub=sparse.csr_array(np.array(rows)), b_ub=[1])


@pytest.mark.parametrize("backend", ["cbc", "highs"])
@pytest.mark.parametrize(("rows", "limits"), [(ASSIGNMENT, np.ones(10)), (GRID, SUPPLY)], ids=["assignment", "paths"])
def test_a_redundant_equality_changes_neither_answer_nor_work(rows, limits, backend):
    batch, work = costs(8, 1, rows.shape[1]), []

    def counted(*arguments):
        work[-1] += 1
        return linear(*arguments)

    for kept in (len(rows), len(rows) - 1):
        work.append(0)
        domain = Domain(0, rows.shape[1], continuous_bounds=(0, 1), A_eq=rows[:kept], b_eq=limits[:kept])
        result = CuttingPlanes(counted, domain, data_ndim=(2,), backend=backend).solve(batch)
        assert (result.status == Status.OPTIMAL).all()
        assert result.objective.tolist() == pytest.approx(
            [linprog(c[0].numpy(), A_eq=rows, b_eq=limits).fun for c in batch]
        )
    assert work[0] <= 1.5 * work[1]


@pytest.mark.parametrize("counts", [(25, 0), (0, 25)])
@pytest.mark.parametrize("bounds", [(0, 1), (-np.inf, np.inf)])
def test_inconsistent_equalities_are_infeasible(counts, bounds):
    domain = Domain(*counts, continuous_bounds=bounds, A_eq=ASSIGNMENT, b_eq=[1] * 9 + [2])
    assert CuttingPlanes(linear, domain).solve(costs(1, 25)).status == Status.INFEASIBLE


DOMAINS = {
    "b_eq": lambda one: Domain(0, 2, A_eq=[[1, 1]], b_eq=one),
    "b_ub in a list": lambda one: Domain(0, 2, A_ub=[[1, 1]], b_ub=[one]),
    "A_ub": lambda one: Domain(0, 2, A_ub=one.expand(1, 2), b_ub=[1]),
    "continuous_bounds": lambda one: Domain(0, 2, continuous_bounds=(0, one)),
    "constraints": lambda one: Domain(0, 2, constraints=lambda z, theta: theta.square().sum() - one),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_a_learnable_domain_is_refused(name):
    with pytest.raises(InputError, match=f"{name.split()[0]}.* requires a gradient"):
        CuttingPlanes(distance, DOMAINS[name](torch.tensor(1.0, requires_grad=True)))(ROWS)


def test_a_learnable_sparse_matrix_is_refused():
    with pytest.raises(InputError, match="A_ub requires a gradient"):
        Domain(2, A_ub=torch.eye(2).to_sparse().requires_grad_(), b_ub=[1, 1])


def test_learnable_constraints_are_solved_where_no_gradient_is_wanted():
    with torch.no_grad():
        theta = CuttingPlanes(distance, DOMAINS["constraints"](torch.tensor(1.0, requires_grad=True)))(ROWS).continuous
    torch.testing.assert_close(theta, ROWS[0] / ROWS.norm())


@pytest.mark.parametrize(
    "build",
    [
        *(lambda one, domain=domain: CuttingPlanes(distance, domain(one)) for domain in DOMAINS.values()),
        lambda one: CuttingPlanes(lambda z, theta, rows: distance(z, theta, one * rows), Domain(0, 2)),
        lambda one: CuttingPlanes(distance, Domain(0, 2), regularizer=lambda z, theta: one * theta.square().sum()),
    ],
    ids=[*DOMAINS, "objective", "regularizer"],
)
def test_a_tangent_is_refused(build):
    with forward_ad.dual_level(), torch.no_grad(), pytest.raises(NotImplementedError, match="forward-mode tangent"):
        build(forward_ad.make_dual(torch.tensor(1.0), torch.tensor(1.0)))(ROWS)
