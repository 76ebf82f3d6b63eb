"""What a driver other than the layer relies on: shards, streamed blocks and checkpoints."""

import io
from dataclasses import replace

import pytest
import torch

from tests.shards import run_sharded
from tests.svm.problems import problem
from torchopt_lab import Status
from torchopt_lab.core.loop import Budget, Limits, run
from torchopt_lab.core.processes import ALONE
from torchopt_lab.core.reduce import one_process
from torchopt_lab.svm.blocks import as_block
from torchopt_lab.svm.rows import Rows
from torchopt_lab.svm.solve import METHODS, Method

X, Y = problem(0, count=300, width=3)


class Stream:
    def __init__(self, matrix, sparse):
        self.matrix, self.sparse = matrix, sparse

    def __iter__(self):
        return (as_block(part.to_sparse() if self.sparse else part) for part in self.matrix.split(90))


def rows_of(part, reduce=one_process, sparse=False):
    signs = Y[None, part]
    return Rows.of(Stream(X[part] + 2, sparse), signs, torch.full_like(signs, 0.5), True, reduce, part.start)


@pytest.mark.parametrize(("name", "direct"), [*((name, True) for name in METHODS), ("newton", False)])
def test_uneven_and_empty_shards_match_one_process(name, direct):
    def fit(part, processes):
        reduce = processes.reduce
        rows = replace(rows_of(part, reduce, sparse=not direct), direct=direct)
        method, budget = Method(name), Budget(Limits(1e-4, 100))
        return method.result(rows, run(method.solver(rows), budget, reduce=reduce), budget, torch.float64)

    whole = fit(slice(0, 300), ALONE)
    assert whole.status < Status.LIMIT
    for found in run_sharded(fit, [slice(0, 299), slice(299, 299), slice(299, 300)]):
        torch.testing.assert_close((*found.solution, found.bound), (*whole.solution, whole.bound), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_checkpoint_holds_no_rows_and_resumes_the_same_run(name):
    def steps(count, state=None):
        return run(Method(name).solver(rows_of(slice(0, 300))), Budget(Limits(0.0, count)), state).state

    early, file = steps(2), io.BytesIO()
    assert all(len(X) not in value.shape for value in vars(early).values() if torch.is_tensor(value))
    torch.save(vars(early), file)
    restored = type(early)(**torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(vars(steps(3, restored)), vars(steps(5)), rtol=0, atol=0)
