"""What every layer must do with bad and degenerate inputs."""

import itertools
import math
import random
import traceback
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.contract.suite import FILES, cases, gradients, loss_of, tracked
from torchopt_lab import InputError, SolveError


@cases()
def test_inputs_random_state_and_terminal_are_left_alone(case, capfd):
    def random_states():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
            random.getstate(),
        )

    inputs, before = case.inputs(0), random_states()
    leaves = tracked(case, inputs)
    outputs = case.outputs(case.ready(leaves), leaves)
    if (loss := loss_of(outputs)).requires_grad:
        loss.backward()
    assert random_states() == before
    assert capfd.readouterr() == ("", "")
    torch.testing.assert_close([leaf.detach() for leaf in leaves], list(inputs), rtol=0, atol=0, equal_nan=True)


def spoiled(inputs, index, change):
    return [change(tensor.clone()) if place == index else tensor for place, tensor in enumerate(inputs)]


@cases()
@pytest.mark.parametrize("value", [math.inf, math.nan], ids=str)
def test_numbers_that_are_not_finite_are_refused(case, value):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    for index, tensor in enumerate(inputs):
        if tensor.is_floating_point() and not (case.holes and math.isnan(value)):
            first = torch.arange(tensor.numel()).view(tensor.shape) == 0
            with pytest.raises(InputError, match=f"(?i){value}"):
                case.outputs(layer, spoiled(inputs, index, partial(torch.masked_fill, mask=first, value=value)))


CHANGES = {
    "one short": lambda tensor: tensor[..., :-1],
    "one wide": lambda tensor: tensor[..., :1],
    "a row short": lambda tensor: tensor[:-1],
    "empty": lambda tensor: tensor[:0],
    "scalar": lambda tensor: tensor.flatten()[0],
    "transposed": lambda tensor: tensor.transpose(0, -1),
    "zero": torch.zeros_like,
    "constant": torch.ones_like,
    "zero column": lambda tensor: tensor.index_fill(-1, torch.tensor([0]), 0),
    "duplicate column": lambda tensor: tensor.index_copy(-1, torch.tensor([0]), tensor[..., -1:]),
    "duplicate row": lambda tensor: tensor.index_copy(0, torch.tensor([0]), tensor[-1:]),
}


def raised_in_a_case(error):
    return Path(traceback.extract_tb(error.__traceback__)[-1].filename) in FILES


@cases()
@pytest.mark.filterwarnings("ignore::torchopt_lab.LimitWarning")
def test_odd_shapes_and_degenerate_data_get_finite_answers_and_gradients_or_a_clear_error(case):
    inputs = case.inputs(0)
    for index, (name, change) in itertools.product(range(len(inputs)), CHANGES.items()):
        if inputs[index].ndim == 0:
            continue
        changed = spoiled(inputs, index, change)
        try:
            layer = case.ready(changed)
            parts = (*case.outputs(layer, changed), *gradients(case, layer, changed))
        except (InputError, SolveError):
            continue
        except Exception as error:
            # A case's own loss, or its unpacking of an input, can fail on a shape that the layer cannot judge.
            if changed[index].shape != inputs[index].shape and raised_in_a_case(error):
                continue
            error.add_note(f"input {index}: {name}")
            raise
        assert all(part.isfinite().all() for part in parts), f"input {index}: {name}"
