"""What every layer must do. The cases are in `cases/`."""

import copy
import io
import math
import pickle
import random
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.contract.case import as_tuple
from tests.contract.device_guard import device_guard, guarded_backward
from torchopt_lab import InputError, load, modules, save

FILES = sorted((Path(__file__).parent / "cases").glob("*.py"))
CASES = [case for file in FILES for case in import_module(f"tests.contract.cases.{file.stem}").CASES]


def cases(condition=lambda case: True):
    return pytest.mark.parametrize("case", list(filter(condition, CASES)), ids=lambda case: case.name)


def assert_close(found, expected, accuracy):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        one, other = (torch.as_tensor(part).detach().cpu().double() for part in (one, other))
        size = max(other.abs().max().item(), 1e-2) if other.numel() else 0
        torch.testing.assert_close(one, other, rtol=0, atol=accuracy * size)


def converted(inputs, dtype):
    return [tensor.to(dtype) if tensor.is_floating_point() else tensor for tensor in inputs]


def tracked(case, inputs):
    smooth = range(len(inputs)) if case.smooth is None else case.smooth
    return [tensor.clone().requires_grad_(index in smooth) for index, tensor in enumerate(inputs)]


def loss_of(outputs):
    """Uneven weights, since a plain sum can hide a gradient."""
    return sum((part.flatten() * torch.arange(1, part.numel() + 1, device=part.device).cos()).sum() for part in outputs)


def gradients(case, layer, inputs):
    inputs = tracked(case, inputs)
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    return torch.autograd.grad(loss_of(case.outputs(layer, inputs)), wanted, materialize_grads=True) if wanted else ()


def is_smooth(case):
    return case.smooth != ()


def test_every_public_layer_has_a_case():
    exported = (getattr(modules, name) for name in modules.__all__)
    layers = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, torch.nn.Module)}
    assert layers <= {type(part) for case in CASES for part in case.build().modules()}


@cases()
@pytest.mark.parametrize("seed", [0, 1])
def test_reference_answer(case, seed):
    inputs = case.inputs(seed)
    layer = case.ready(inputs)
    assert_close(case.outputs(layer, inputs), as_tuple(case.reference(layer, *inputs)), case.accuracy)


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
        assert "second derivatives" in str(error)


@cases(lambda case: case.batched != ())
@pytest.mark.parametrize("size", [1, 3])
def test_batch_matches_loop(case, size):
    first = case.inputs(0)
    layer, batched = case.ready(first), range(len(first)) if case.batched is None else case.batched
    items = [
        [own if index in batched else first[index] for index, own in enumerate(case.inputs(seed))]
        for seed in range(size)
    ]
    stacked = [
        torch.stack(parts) if index in batched else parts[0] for index, parts in enumerate(zip(*items, strict=True))
    ]
    looped = [torch.stack(parts) for parts in zip(*(case.outputs(layer, item) for item in items), strict=True)]
    assert_close(case.outputs(layer, stacked), looped, case.accuracy)


@cases(lambda case: case.batched is None and len(case.inputs(0)) > 1)
def test_shared_inputs_broadcast(case):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    expected = [torch.stack([part, part]) for part in case.outputs(layer, inputs)]
    for index, tensor in enumerate(inputs):
        mixed = [*inputs[:index], torch.stack([tensor, tensor]), *inputs[index + 1 :]]
        assert_close(case.outputs(layer, mixed), expected, case.accuracy)
        if is_smooth(case):
            assert torch.autograd.gradcheck(
                lambda *tensors: loss_of(case.outputs(layer, tensors)),
                tracked(case, mixed),
                fast_mode=True,
                atol=max(1e-5, 10 * case.accuracy),
            )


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


@cases()
def test_every_tensor_is_made_on_the_inputs_device(case):
    inputs, layer = case.inputs(0), case.build()
    expected, leaves = case.outputs(case.ready(inputs), inputs), tracked(case, inputs)
    with device_guard():
        if case.fit is not None:
            case.fit(layer, *inputs)
        outputs = case.outputs(layer, leaves)
        if (loss := loss_of(outputs)).requires_grad:
            guarded_backward(loss)
    assert_close(outputs, expected, 1e-12)


@cases()
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda_agrees_with_the_cpu(case):
    inputs = case.inputs(0)
    on_gpu = [tensor.cuda() for tensor in inputs]
    layer, gpu_layer = case.ready(inputs), case.ready(on_gpu)
    found = (*case.outputs(gpu_layer, on_gpu), *gradients(case, gpu_layer, on_gpu))
    assert all(part.is_cuda for part in found)
    assert_close(found, (*case.outputs(layer, inputs), *gradients(case, layer, inputs)), 100 * case.accuracy)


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


@cases()
def test_infinity_is_refused(case):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    for index, tensor in enumerate(inputs):
        if tensor.is_floating_point():
            spoiled = tensor.clone(memory_format=torch.contiguous_format)
            spoiled.view(-1)[0] = math.inf
            with pytest.raises(InputError, match="inf"):
                case.outputs(layer, [*inputs[:index], spoiled, *inputs[index + 1 :]])
