"""How every layer must behave as a part of a model."""

import copy
import io
import pickle

import pytest
import torch

from tests.contract.suite import assert_close, cases, converted, gradients, tracked
from torchopt_lab import load, save


@cases()
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
def test_outputs_follow_the_dtype_and_the_solver_keeps_its_precision(case, dtype):
    narrow = converted(case.inputs(0), dtype)
    wide = converted(narrow, torch.float64)
    layer = case.ready(wide)
    outputs = case.outputs(layer, narrow)
    assert {part.dtype for part in outputs if part.is_floating_point()} == {dtype}
    assert_close(outputs, case.outputs(layer, wide), max(case.single_accuracy, torch.finfo(dtype).eps))
    assert all(gradient.dtype == dtype and gradient.isfinite().all() for gradient in gradients(case, layer, narrow))


@cases()
def test_autocast_changes_nothing(case):
    inputs = converted(case.inputs(0), torch.float32)
    layer = case.ready(inputs)
    expected = (*case.outputs(layer, inputs), *gradients(case, layer, inputs))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        layer = case.ready(inputs)
        found = (*case.outputs(layer, inputs), *gradients(case, layer, inputs))
    assert_close(found, expected, 1e-5)


@cases()
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_evaluation_modes_agree_with_training_and_do_not_spoil_it(case, mode):
    inputs = case.inputs(0)
    expected, layer = case.outputs(case.ready(inputs), inputs), case.build()
    with mode():
        own = [tensor.clone() for tensor in inputs]
        if case.fit is not None:
            case.fit(layer, *own)
        assert_close(case.outputs(layer, own), expected, 1e-12)
    assert_close(gradients(case, layer, inputs), gradients(case, case.ready(inputs), inputs), 1e-12)


@cases(lambda case: case.fit is not None)
def test_a_model_can_be_built_and_fitted_in_inference_mode(case):
    inputs = case.inputs(0)
    expected = case.outputs(case.ready(inputs), inputs)
    with torch.inference_mode():
        assert_close(case.outputs(case.ready(inputs), inputs), expected, 1e-12)


@cases()
def test_moving_a_parent_moves_all_state(case):
    parent = torch.nn.Sequential(case.ready(case.inputs(0))).to("meta")
    held = [value for part in parent.modules() for value in vars(part).values() if isinstance(value, torch.Tensor)]
    assert all(tensor.is_meta for tensor in (*held, *parent.state_dict().values()))


@cases()
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))], ids=["deepcopy", "pickle"]
)
def test_copies_work_before_and_after_a_solve(case, duplicate):
    inputs, layer = case.inputs(0), duplicate(case.build())
    if case.fit is not None:
        case.fit(layer, *inputs)
    expected = case.outputs(layer, tracked(case, inputs))
    assert_close(case.outputs(duplicate(layer), inputs), expected, 1e-12)


@cases()
def test_checkpoints_load_safely_into_a_fresh_module(case):
    inputs, file = case.inputs(0), io.BytesIO()
    layer, fresh = case.ready(inputs), case.build().double()
    torch.save(layer.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(case.outputs(fresh, inputs), case.outputs(layer, inputs), 1e-12)


@cases(lambda case: case.fit is not None)
def test_saved_models_give_the_same_answers(case, tmp_path):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    save(layer, tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    assert_close(case.outputs(loaded, inputs), case.outputs(layer, inputs), 0)
    assert dict(loaded.named_parameters()).keys() == dict(layer.named_parameters()).keys()
