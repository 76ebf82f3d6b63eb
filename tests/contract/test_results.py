"""The shape of every layer's result, whether its batch steps together or item by item."""

import pytest

from tests.contract.suite import cases


def solves_batches(case):
    return case.batched != () and case.fit is None and case.solver(case.build())


@cases(solves_batches)
@pytest.mark.parametrize("shape", [(), (2, 1)], ids=str)
def test_the_result_and_its_history_have_the_shape_of_the_batch(case, shape):
    inputs = case.inputs(0)
    batched = range(len(inputs)) if case.batched is None else case.batched
    inputs = [part.expand(*shape, *part.shape) if index in batched else part for index, part in enumerate(inputs)]
    result = case.solver(case.build())(*inputs)
    tensors = [result.objective, result.bound, result.gap, result.status]
    tensors += [part for record in result.history for part in (record.objective, record.bound, record.error)]
    assert {tuple(tensor.shape) for tensor in tensors if tensor is not None} == {shape}
    assert [record.iteration for record in result.history] == list(range(1, len(result.history) + 1))
    assert len(result.history) == result.iterations
