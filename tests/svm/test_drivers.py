"""What a driver other than the layer relies on: shards, streamed blocks and checkpoints."""

import io
from functools import partial

import pytest
import torch

from tests.shards import run_sharded
from tests.svm.problems import problem
from torchopt_lab import InputError, Status
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.core.processes import ALONE
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.state import deserialise, serialise
from torchopt_lab.svm import coordinates
from torchopt_lab.svm.blocks import StreamedMatrix
from torchopt_lab.svm.inputs import read_shard
from torchopt_lab.svm.solve import METHODS, Method, prepare

X, Y = problem(0, count=300, width=3)
SHARED = [name for name in METHODS if name != "coordinate"]


def prepared(name, limits, part=slice(0, 300), processes=ALONE):
    rows = Rows([X[part] + 2, Y[part]], processes, part.start)
    streamed = StreamedMatrix(lambda: rows.tensors[0].split(90), rows.tensors[0].shape)
    return prepare(read_shard(rows, streamed, Y[None, part] > 0, 0.5, None), True, Method(name), Budget(limits))


@pytest.mark.parametrize("gathered", [False, True])
@pytest.mark.parametrize(("name", "direct"), [*((name, True) for name in SHARED), ("newton", False)])
def test_uneven_and_empty_shards_match_one_process(name, direct, gathered, monkeypatch):
    if not gathered:
        monkeypatch.setattr(coordinates, "_SMALL_CELLS", 0)
    if not direct:
        monkeypatch.setattr("torchopt_lab.svm.problem.MAX_DENSE_WIDTH", 0)

    def fit(part, processes):
        return prepared(name, Limits(1e-4, 100), part, processes).solve()

    whole = fit(slice(0, 300), ALONE)
    assert whole.status < Status.LIMIT
    for found in run_sharded(fit, [slice(0, 299), slice(299, 299), slice(299, 300)]):
        torch.testing.assert_close((*found.solution, found.bound), (*whole.solution, whole.bound), rtol=1e-5, atol=1e-6)


def test_coordinate_descent_refuses_rows_that_it_cannot_visit():
    with pytest.raises(InputError, match="rows in memory"):
        prepared("coordinate", Limits(1e-4))


@pytest.mark.parametrize("name", SHARED)
def test_a_checkpoint_resumes_the_same_run_in_other_shards(name, monkeypatch):
    monkeypatch.setattr(coordinates, "_SMALL_CELLS", 0)

    def steps(count, stored=None, part=slice(0, 300), processes=ALONE):
        own = prepared(name, Limits(0.0, count), part, processes)
        state = None if stored is None else own.from_checkpoint(deserialise(stored, X.device))
        return serialise(own.to_checkpoint(run(own.solver, own.budget, state, own.reduce).state))

    file = io.BytesIO()
    torch.save(steps(2), file)
    early, expected = torch.load(io.BytesIO(file.getvalue()), weights_only=True), steps(5)["fields"]
    torch.testing.assert_close(steps(3, early)["fields"], expected, rtol=0, atol=0)
    for found in run_sharded(partial(steps, 3, early), [slice(0, 100), slice(100, 100), slice(100, 300)]):
        torch.testing.assert_close(found["fields"]["best"], expected["best"])
