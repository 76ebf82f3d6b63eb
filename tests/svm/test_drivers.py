"""What a driver other than the layer relies on: shards, streamed blocks and checkpoints."""

import io

import pytest
import torch

from tests.shards import run_sharded
from tests.svm.problems import problem
from torchopt_lab import Status
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.core.processes import ALONE
from torchopt_lab.core.rows import Rows
from torchopt_lab.svm import coordinates
from torchopt_lab.svm.blocks import StreamedMatrix
from torchopt_lab.svm.inputs import read_shard
from torchopt_lab.svm.solve import METHODS, Method, prepare

X, Y = problem(0, count=300, width=3)


def prepared(name, limits, part=slice(0, 300), processes=ALONE):
    rows = Rows([X[part] + 2, Y[part]], processes, part.start)
    streamed = StreamedMatrix(lambda: rows.tensors[0].split(90), rows.tensors[0].shape)
    return prepare(read_shard(rows, streamed, Y[None, part] > 0, 0.5, None), True, Method(name), Budget(limits))


@pytest.mark.parametrize("gathered", [False, True])
@pytest.mark.parametrize(("name", "direct"), [*((name, True) for name in METHODS), ("newton", False)])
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


@pytest.mark.parametrize("name", METHODS)
def test_a_checkpoint_holds_no_rows_and_resumes_the_same_run(name):
    def steps(count, state=None):
        limits = Limits(0.0, count)
        return run(prepared(name, limits).solver, Budget(limits), state).state

    early, file = steps(2), io.BytesIO()
    assert all(len(X) not in value.shape for value in vars(early).values() if torch.is_tensor(value))
    torch.save(vars(early), file)
    restored = type(early)(**torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(vars(steps(3, restored)), vars(steps(5)), rtol=0, atol=0)
