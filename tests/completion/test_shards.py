import pytest
import torch

from tests.completion import reference
from tests.shards import run_sharded
from torchopt_lab import Observed
from torchopt_lab.completion import sphere
from torchopt_lab.completion.observed import pattern_of
from torchopt_lab.completion.problem import Problem
from torchopt_lab.completion.solve import Method
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.core.processes import ALONE


@pytest.mark.parametrize("side_features", [False, True])
@pytest.mark.parametrize(("method", "rank"), [("bayes", 2), ("als", 2), ("als", 21), ("projimpute", 2)])
def test_uneven_and_empty_shards_match_ALONE(method, rank, side_features):
    matrix = reference.holed(0, 70, 30, noise=0.3)
    features, row_features = reference.normal(1, 30, 25), reference.normal(2, 70, 2)

    def fit(rows, processes):
        observed = Observed.from_dense(matrix[rows])
        extras = (features, None if method == "projimpute" else row_features[rows]) if side_features else ()
        problem = Problem(pattern_of(observed), observed.values, rank, *extras, reduce=processes.reduce)
        solver = Method(method, method == "bayes", "shared", sphere.PUBLISHED_ANGLE, 1.0).solver(problem, None)
        outcome = run(solver, Budget(Limits(0.0, max_iter=8)), reduce=processes.reduce)
        columns = solver.export(outcome.state).model.columns
        return outcome.history[-1].objective, columns @ columns.T

    for found in run_sharded(fit, [slice(0, 51), slice(51, 51), slice(51, 70)]):
        torch.testing.assert_close(found, fit(slice(None), ALONE), rtol=1e-5, atol=1e-6)
