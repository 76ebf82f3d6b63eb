from itertools import combinations

import numpy as np
import pytest
import torch
from sklearn.svm import SVC

from tests.svm.problems import documents, problem
from torchopt_lab import InputError, Status
from torchopt_lab.modules import SVM, MulticlassSVM
from torchopt_lab.svm import multiclass

SCHEMES = pytest.mark.parametrize("scheme", ["ovr", "ovo"])


def one_by_one(X, y, scheme, weights=None):
    labels = range(int(y.max()) + 1)
    for against, label in combinations(labels, 2) if scheme == "ovo" else ((None, own) for own in labels):
        rows = np.flatnonzero((y == label) | (y == against) | (against is None))
        yield SVM(method="newton").solve(X[rows], y[rows] == label, None if weights is None else weights[rows])


@SCHEMES
@pytest.mark.parametrize("kind", ["text", "tall", "small"])
def test_each_contest_is_the_svm_of_its_rows(scheme, kind, monkeypatch):
    X, y = documents(200, 2500, 5)
    y = np.where(np.arange(200) % 3, y, 3)
    if kind != "text":
        X = problem(0, count=200, width=4)[0].numpy() + y[:, None] % [2, 3, 4, 5]
    if kind == "tall":
        monkeypatch.setattr(multiclass, "_TOGETHER_CELLS", 0)
    weights = 1 + np.cos(np.arange(200)) / 2
    result = MulticlassSVM(scheme=scheme).solve(X, y, weights)
    expected = list(one_by_one(X, y, scheme, weights))
    assert result.status == Status.OPTIMAL and result.gaps.shape == (len(expected),) and result.gaps.max() <= 1e-4
    assert result.bound <= sum(own.objective for own in expected) <= result.objective * (1 + 1e-4)
    assert result.history[-1].objective.item() == pytest.approx(result.objective.item(), rel=1e-6)
    for weight, own in zip(result.solution.weight, expected, strict=True):
        assert (weight - own.solution.weight).square().sum() <= 8e-4 * own.objective
    assert MulticlassSVM(scheme=scheme).solve(X, y, weights, warm_start=result.solution).status == Status.OPTIMAL


def test_pairs_predict_as_libsvm_where_one_class_beats_all():
    X = problem(1, count=300, width=3)[0]
    y = X[:, 0].mul(1.5).floor()
    y = y.clamp(-2, 1).long() + 2
    scores = MulticlassSVM(scheme="ovo", class_weight="balanced")(X, y).predict(X)
    peer = SVC(kernel="linear", class_weight="balanced", tol=1e-8).fit(X, y).predict(X)
    decided = scores.amax(1) > 1e-4
    assert decided.double().mean() > 0.95 and np.array_equal(scores.argmax(1)[decided], peer[decided])


@SCHEMES
def test_wide_episodes_match_a_loop_and_differences(scheme):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(2, 3, 6, 15, dtype=torch.float64, generator=generator).requires_grad_()
    queries, y = torch.randn(4, 15, dtype=torch.float64, generator=generator), torch.arange(6) % 3
    layer = MulticlassSVM(0.1, scheme=scheme)
    scores = layer(X + 3, y).predict(queries)
    assert scores.shape == (2, 3, 4, 3)
    torch.testing.assert_close(scores[1, 2], layer(X[1, 2] + 3, y).predict(queries))
    assert torch.autograd.gradcheck(lambda X: layer(X + 3, y).predict(queries), X, fast_mode=True)


@SCHEMES
def test_contests_solved_in_turn_have_the_same_gradient(scheme, monkeypatch):
    def gradient(X):
        leaf = X.requires_grad_()
        loss = MulticlassSVM(scheme=scheme)(leaf, torch.arange(20) % 3).weight.cos().sum()
        return torch.autograd.grad(loss, leaf)[0].to_dense()

    X = problem(2, count=20, width=3)[0]
    expected = gradient(X.clone())
    monkeypatch.setattr(multiclass, "_TOGETHER_CELLS", 0)
    torch.testing.assert_close((gradient(X.clone()), gradient(X.to_sparse())), (expected, expected))


def test_class_weights_multiply_their_rows():
    X, y = problem(3, count=21, width=2)[0], torch.arange(21) % 3
    torch.testing.assert_close(MulticlassSVM(class_weight={1: 4.0})(X, y), MulticlassSVM()(X, y, 1.0 + 3 * (y == 1)))


X4 = torch.arange(8.0).view(4, 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MulticlassSVM()(X4, [0, 1, 3, 3]), "no row of class 2"),
        (lambda: MulticlassSVM()(X4, [[0, 1, 2, 2], [0, 0, 2, 2]]), r"class 1 in batch item \[1\]"),
        (lambda: MulticlassSVM()(X4, [0, 1, 2, 2], [1, 0, 1, 1]), "positive sample_weight of class 1"),
        (lambda: MulticlassSVM()(X4, [0, 0, 0, 0]), "no row of class 1"),
        (lambda: MulticlassSVM()(X4, [-1, 1, 1, -1]), "holds -1"),
        (lambda: MulticlassSVM()(X4, [0, 1, 0.5, 1]), "holds 0.5"),
        (lambda: MulticlassSVM()(X4, [0, 1, 10**12, 1]), "number the classes"),
        (lambda: MulticlassSVM(classes=2)(X4, [0, 1, 2, 1]), "below 2"),
        (lambda: MulticlassSVM(class_weight={5: 1.0})(X4, [0, 1, 2, 1]), "names the class 5"),
        (lambda: MulticlassSVM(scheme="auto"), "scheme must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
