"""The answers that every layer must give."""

from dataclasses import replace
from inspect import signature

import pytest
import torch

from tests.contract.case import as_tuple
from tests.contract.suite import CASES, assert_close, cases, is_smooth, loss_of, tracked
from torchopt_lab import LimitWarning, Status, modules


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


@cases(lambda case: case.units is not None)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_changed_units_rescale_the_answer(case, factor):
    inputs = case.inputs(0)
    scaled = [tensor * factor**power for tensor, power in zip(inputs, case.units.inputs, strict=True)]
    other = replace(case, build=lambda: case.units.build(factor)) if case.units.build else case
    found = zip(other.outputs(other.ready(scaled), scaled), case.units.outputs, strict=True)
    expected = case.outputs(case.ready(inputs), inputs)
    assert_close([part / factor**power for part, power in found], expected, 10 * case.accuracy)


def test_every_layer_is_tried_in_other_units():
    assert {type(case.build()) for case in CASES if case.units} == {type(case.build()) for case in CASES}


@cases(lambda case: case.solver(case.build()) and hasattr(case.build(), "_limits"))
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"time_limit": 0.0}], ids=str)
def test_a_limit_gives_an_honest_status_and_a_valid_bound(case, limit):
    inputs, hurried = case.inputs(0), case.build()
    hurried._limits = replace(hurried._limits, **limit)
    best, early = case.solver(case.build())(*inputs), case.solver(hurried)(*inputs)
    assert early.status <= Status.LIMIT and early.objective.isfinite()
    slack = 1e-3 * best.objective.abs().clamp(min=1e-2)
    if early.bound is not None and best.status == Status.OPTIMAL:
        low, high = sorted([early.objective, early.bound])
        assert low - slack <= best.objective <= high + slack
    if early.status == Status.OPTIMAL:
        assert (early.objective - best.objective).abs() <= slack
    if early.status == Status.LIMIT and case.fit is None and case.solve is None:
        with pytest.warns(LimitWarning):
            hurried(*inputs)


def takes_a_start(case):
    solver = case.solver(case.build())
    return case.start and solver and "warm_start" in signature(solver).parameters


@cases(takes_a_start)
@pytest.mark.parametrize("seed", [0, 1], ids=["own answer", "another problem's"])
def test_a_warm_start_never_changes_a_proved_objective(case, seed):
    inputs, start = case.inputs(0), case.start(case.solver(case.build())(*case.inputs(seed)))
    cold, warm = case.solver(case.build())(*inputs), case.solver(case.build())(*inputs, warm_start=start)
    assert warm.status <= Status.LIMIT and warm.objective.isfinite()
    if cold.status == Status.OPTIMAL:
        assert warm.status == Status.OPTIMAL
        assert_close([warm.objective], [cold.objective], max(case.accuracy, 1e-4))


@cases()
def test_the_global_seed_has_no_effect(case):
    inputs, answers = case.inputs(0), []
    for seed in (1, 2):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            answers.append(case.outputs(case.ready(inputs), inputs))
    assert_close(*answers, 1e-12)
