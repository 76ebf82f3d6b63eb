"""A trainer and its layer share one fit, so on the same data they agree in every field."""

import pytest
import torch

from tests.completion.reference import normal
from tests.trainers.fitting import fit
from tests.trainers.problems import PROBLEMS
from torchopt_lab import modules, trainers

FIELDS = ("objective", "bound", "gap", "status", "iterations")


def assert_same(found, expected, solution):
    torch.testing.assert_close(solution, expected.solution, rtol=0, atol=0)
    for name in FIELDS:
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=1e-12, atol=1e-12)


def first_row(model):
    """The SVM's trainer keeps a row for each class against the rest."""
    return type(model)(*(part[0] for part in model))


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_trainer_and_method(name):
    module, data, plain = PROBLEMS[name]()
    found = fit(module, data).result
    assert_same(found, plain(), first_row(found.solution) if name.startswith("svm") else found.solution)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("shape", [(12, 300), (80, 2500), (3000, 20)], ids=str)
def test_weighted_svms_wide_and_tall(shape, dtype):
    X, weights = (normal(0, *shape) + 3).to(dtype), normal(1, shape[0]).abs()
    y = X[:, 0] + normal(2, shape[0]) > 3
    options = {"C": 0.5, "class_weight": "balanced"}
    found = fit(trainers.SVMModule(**options), trainers.TensorData(X, y, weights)).result
    assert_same(found, modules.SVM(**options).solve(X, y, weights), first_row(found.solution))
