"""The gradients that every layer must give."""

import gc
import weakref
from dataclasses import replace

import pytest
import torch

from tests.contract.suite import EVERY_ORDER, cases, is_smooth, loss_of, tracked


@cases(is_smooth)
def test_gradcheck_in_inputs_and_parameters(case):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    count = len(inputs)
    # gradcheck nudges tensors in place, so the layer sees the change to its own parameters.
    assert torch.autograd.gradcheck(
        lambda *tensors: loss_of(case.outputs(layer, tensors[:count])),
        (*tracked(case, inputs), *layer.parameters()),
        atol=max(1e-5, 10 * case.accuracy),
    )


@cases(is_smooth)
def test_second_derivatives_are_right_or_refused(case):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    try:
        assert torch.autograd.gradgradcheck(
            lambda *tensors: case.outputs(layer, tensors), tracked(case, inputs), fast_mode=True
        )
    except NotImplementedError as error:
        assert "second derivatives" in str(error) and not isinstance(layer, EVERY_ORDER)


def graph_size(tensor):
    seen, waiting = set(), [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return len(seen)


@cases(lambda case: is_smooth(case) and hasattr(case.build(), "_limits"))
@pytest.mark.filterwarnings("ignore::torchopt_lab.LimitWarning")
def test_the_graph_does_not_grow_with_the_iterations(case):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    whole = graph_size(loss_of(case.outputs(layer, tracked(case, inputs))))
    layer._limits = replace(layer._limits, max_iter=1)
    assert whole <= graph_size(loss_of(case.outputs(layer, tracked(case, inputs))))


@cases(is_smooth)
def test_nothing_keeps_an_old_graph(case):
    inputs = case.inputs(0)
    layer, leaves = case.ready(inputs), tracked(case, inputs)
    loss_of(case.outputs(layer, leaves)).backward()
    references = [weakref.ref(leaf) for leaf in leaves]
    del leaves
    if any(reference() is not None for reference in references):
        gc.collect()
    assert all(reference() is None for reference in references)
