import pytest
import torch

from tests.completion import reference
from tests.trainers.fitting import fit
from torchopt_lab import InputError, trainers
from torchopt_lab.modules import MatrixCompletion

OPTIONS = [
    {"method": "bayes"},
    {"method": "bayes", "noise": "per_column", "cold_start": True},
    {"method": "als"},
    {"method": "als", "biases": True, "ridge": 0.5},
    {"method": "projimpute"},
    {"method": "fastimpute", "ridge": 0.01},
]


@pytest.mark.parametrize("side_features", [False, True], ids=["plain", "features"])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(map(str, options.values())))
def test_the_trainer_and_the_layer_give_the_same_result_and_model(options, side_features):
    matrix = reference.holed(0, 40, 12, noise=0.2)
    matrix[3], matrix[:, 5] = torch.nan, torch.nan
    sides = {"features": reference.normal(1, 12, 5)} if side_features else {}
    if side_features and options["method"] in ("bayes", "als"):
        sides["row_features"] = reference.normal(2, 40, 2)
    options = options | {"rank": 2, "max_iter": 20, "tol": 1e-3}
    layer = MatrixCompletion(12, **sides, **options)
    expected = layer.fit(matrix)
    module = fit(trainers.CompletionModule(**options), trainers.ObservedData(matrix, **sides))
    found = module.result
    for name in ("solution", "objective", "bound", "status", "iterations", "empty_rows", "empty_cols"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=0)
    torch.testing.assert_close(module.model.state_dict(), layer.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(found.objective, module.model.objective(matrix))


@pytest.mark.parametrize("options", [{"rank": 0}, {"ridge": 1.0}, {"method": "als", "ridge": -1.0}, {"seed": -1}])
def test_bad_options_are_refused_before_any_data(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        trainers.CompletionModule(**options)
