import gc

import pytest
import torch
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap

from tests.completion.reference import holed, normal
from tests.svm.problems import problem
from torchopt_lab import InputError, Observed
from torchopt_lab.core import operators
from torchopt_lab.cutting import Domain
from torchopt_lab.linear import regret
from torchopt_lab.modules import (
    NNLS,
    SVM,
    CuttingPlanes,
    LpRegression,
    MatrixCompletion,
    MulticlassSVM,
    SparseRegression,
)
from torchopt_lab.nnls import solve

A, B = normal(0, 6, 3), normal(1, 4, 5, 6)


def test_forward_mode_in_the_cost_of_a_layer_built_inside():
    (X, y), C = problem(0, count=12, width=2), torch.tensor(0.3, dtype=torch.float64)

    def length(C):
        return SVM(C)(X, y).weight.square().sum()

    assert jacfwd(length)(C).item() == pytest.approx((length(C + 1e-6) - length(C - 1e-6)).item() / 2e-6) != 0


def test_vmap_makes_one_solve_and_a_jacobian_no_more(monkeypatch):
    solves, normalised = [], solve._normalised
    monkeypatch.setattr(solve, "_normalised", lambda *given: solves.append(given[1].shape) or normalised(*given))
    nested = vmap(vmap(jacrev(lambda b: NNLS()(A, b))))(B)
    assert solves == [(20, 6)]
    torch.testing.assert_close(nested[2, 3], torch.autograd.functional.jacobian(lambda b: NNLS()(A, b), B[2, 3]))


def test_the_mapped_dimension_is_aligned_with_batches_of_any_rank():
    matrices = normal(2, 2, 6, 3)
    for targets in (B, B.numpy()):
        found = vmap(lambda A, targets=targets: NNLS()(A, targets))(matrices)
        torch.testing.assert_close(found, NNLS()(matrices[:, None, None], B))
    slopes = vmap(grad(lambda A: NNLS()(A, B).square().sum()))(matrices)
    torch.testing.assert_close(slopes, grad(lambda A: NNLS()(A[:, None, None], B).square().sum())(matrices))


def test_ordinary_backward_passes_through_vmap():
    targets = B[0].clone().requires_grad_()
    expected = torch.autograd.grad(NNLS()(A, targets).square().sum(), targets)
    torch.testing.assert_close(
        torch.autograd.grad(vmap(NNLS(), (None, 0))(A, targets).square().sum(), targets), expected
    )


def test_a_layer_on_constants_works_inside_a_transform():
    assert (
        grad(lambda scale: scale * SparseRegression(1)(A, B[0, 0]).bias)(A[0, 0])
        == SparseRegression(1)(A, B[0, 0]).bias
    )


def test_bad_input_is_still_refused():
    with pytest.raises(InputError, match="must be finite"):
        vmap(NNLS(), (None, 0))(A, B[0] / 0)
    with pytest.raises(InputError, match="ridge"):
        vmap(lambda ridge: NNLS(ridge)(A, B[0, 0]))(torch.tensor([1.0, -1.0]))


@pytest.mark.parametrize("transform", [grad, jacfwd])
def test_a_captured_tensor_is_refused_and_never_dropped(transform):
    def answer(shift):
        layer = CuttingPlanes(lambda z, theta, y: (y + shift - theta) ** 2, Domain(0, 1))
        return layer(B[0, 0]).continuous.sum()

    with pytest.raises(NotImplementedError, match="captured"):
        transform(answer)(A[0, 0])
    learned = A[0, 0].clone().requires_grad_()
    with pytest.raises(NotImplementedError, match="captured"):
        vmap(lambda _: answer(learned))(B)


def test_fitting_under_a_transform_is_refused():
    with pytest.raises(NotImplementedError, match="changes the model"):
        grad(lambda X: MatrixCompletion(7, 2).fit(X).objective)(holed(0))


def test_observed_entries_and_per_row_gradients_of_a_completion():
    model, X = MatrixCompletion(7, 2, method="als", ridge=0.3), holed(0)
    model.fit(X)
    observed = Observed.from_dense(X)
    curvature = hessian(lambda values: model(observed.with_values(values)).square().sum())(observed.values)
    dense = hessian(lambda X: model(X).square().sum())(X)[~X.isnan()][:, ~X.isnan()]
    torch.testing.assert_close(curvature, dense)

    def loss(parameters, rows):
        return functional_call(model, parameters, (rows,)).square().sum()

    parameters = dict(model.named_parameters())
    per_row = vmap(grad(loss), (None, 0))(parameters, X)
    torch.testing.assert_close(per_row["columns"].sum(0), grad(loss)(parameters, X)["columns"])


def test_a_compiled_head_trains_and_keeps_no_tape():
    class Head(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.embedding, self.svm = (
                torch.nn.Linear(6, 4).double(),
                MulticlassSVM(torch.nn.Parameter(torch.tensor(0.5))),
            )

        def forward(self, X, y):
            features = self.embedding(X)
            return self.svm(features, y).predict(features).square().mean()

    head, y = Head(), torch.arange(5) % 3
    compiled = torch.compile(head, backend="aot_eager", fullgraph=True)
    for X in (B, B[:2]):
        found, expected = (torch.autograd.grad(model(X, y), list(head.parameters())) for model in (compiled, head))
        torch.testing.assert_close(found, expected)
    gc.collect()
    assert not operators._calls


@pytest.mark.parametrize("transform", [jacfwd, jacrev, lambda function: lambda b: vmap(function)(b.expand(2, -1))])
def test_a_compiled_transform_keeps_its_derivative(transform):
    layer = NNLS(0.1)
    derived = transform(lambda b: layer(A, b))
    torch.compiler.reset()
    assert derived(B[0, 0]).any()
    torch.testing.assert_close(torch.compile(derived, backend="aot_eager")(B[0, 0]), derived(B[0, 0]))


def test_many_layers_share_one_compiled_graph():
    torch.compiler.reset()
    for layer in (NNLS(0.1 + step) for step in range(10)):
        torch.testing.assert_close(torch.compile(layer, fullgraph=True, backend="eager")(A, B), layer(A, B))


@pytest.mark.parametrize("sparse", [A.to_sparse, A.to_sparse_csr])
def test_forward_mode_passes_a_constant_sparse_matrix(sparse):
    matrix = sparse()
    found, expected = (jacfwd(lambda b, own=own: NNLS(0.1)(own, b))(B[0, 0]) for own in (matrix, A))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("layer", [NNLS(), SparseRegression(2)])
def test_an_input_changed_in_place_spoils_no_second_derivative(layer):
    X, y = A.clone().requires_grad_(), B[0, 0].clone()
    answer = layer(X, y)[0].sum()
    y.neg_()
    with pytest.raises(RuntimeError, match="inplace operation"):
        torch.autograd.grad(answer, X, create_graph=True)


@pytest.mark.parametrize("p", [1.05, 1.1])
def test_second_derivatives_hold_near_p_of_one(p):
    X, y, change = normal(0, 30, 10), normal(1, 30), normal(2, 30)
    slope, at = grad(lambda t: LpRegression(p)(X, y + t * change).weight.sum()), torch.zeros((), dtype=torch.float64)
    assert grad(slope)(at).item() == pytest.approx((slope(at + 1e-4) - slope(at - 1e-4)).item() / 2e-4, rel=0.02)


def test_a_learned_penalty_that_turns_negative_is_told_a_remedy():
    with pytest.raises(InputError, match="Learn its logarithm"):
        NNLS(torch.tensor(-0.1, requires_grad=True))(A, B)


def test_regret_shows_a_plain_function_plain_tensors():
    def cheapest(costs):
        return torch.nn.functional.one_hot(torch.as_tensor(costs.numpy().argmin(-1)), costs.shape[-1])

    predicted, true = B[0].clone().requires_grad_(), B[1]
    expected = true.gather(1, predicted.argmin(1, keepdim=True))[:, 0] - true.amin(1)
    for call in (regret, lambda own, *costs, **sense: vmap(lambda *row: regret(own, *row, **sense))(*costs)):
        torch.testing.assert_close(call(cheapest, predicted, true, maximize=False), expected)
