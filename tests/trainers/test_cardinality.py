import pytest
import torch

from tests.cutting.problems import regression
from tests.trainers.fitting import fit
from torchopt_lab import Status, trainers
from torchopt_lab.cutting import Domain
from torchopt_lab.mip.highs import Highs


def test_the_engine_trains_and_scores_in_the_declared_variables():
    X, _ = regression(3, 50, 4)
    domain = Domain(continuous=4, continuous_bounds=(-5, 5), cardinality=1)
    module = trainers.CuttingPlanesModule(lambda z, theta, X, y: (X @ theta - y).square(), domain, backend=Highs)
    fit(module, trainers.TensorData(X, 2 * X[:, 2] + 1e-3 * X[:, 0], holdout=0.2))
    assert module.result.status == Status.OPTIMAL and module.held_out["held_out_loss"] < 1e-5
    assert module.result.solution.continuous.tolist() == pytest.approx([0, 0, 2, 0], abs=1e-3)
    assert module.result.solution.integer.shape == torch.Size([0])
