"""Every transform on every layer gives the answer of finite differences or a loop, or is refused by name."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, vmap

from tests.contract.suite import CASES, EVERY_ORDER, assert_close, cases, gradients, is_smooth, loss_of
from torchopt_lab import modules
from torchopt_lab.core.storage import StoredModel

ORIGIN, STEPS = torch.zeros(2, dtype=torch.float64), 1e-5 * torch.eye(2, dtype=torch.float64)


class Holder(torch.nn.Module):
    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, *inputs):
        return self.call(self.layer, inputs)


@cache
def on_a_plane(name, of_objective=False):
    """Two numbers from the outputs, as a function of a point on a plane through the inputs and the parameters."""
    case = next(case for case in CASES if case.name == name)
    inputs = case.inputs(0)
    call = (lambda layer, own: (layer.solve(*own).objective,)) if of_objective else case.outputs
    holder = Holder(case.ready(inputs), call)
    smooth = range(len(inputs)) if case.smooth is None else case.smooth

    def moved(tensor, point):
        places = torch.arange(tensor.numel(), dtype=torch.float64).view(tensor.shape)
        own = tensor.detach()
        return own + own.nan_to_num() * (point[0] * places.cos() + point[1] * (2 * places + 1).sin())

    def function(point):
        parameters = {name: moved(own, point) for name, own in holder.named_parameters()}
        outputs = functional_call(
            holder, parameters, tuple(moved(own, point) if place in smooth else own for place, own in enumerate(inputs))
        )
        return torch.stack([loss_of(outputs), loss_of([part.double().square() for part in outputs])])

    return function


def differences(function):
    return torch.stack([(function(step) - function(-step)) / (2 * step.sum()) for step in STEPS], -1)


@cache
def first(*key):
    return differences(on_a_plane(*key))


@cache
def second(*key):
    return differences(lambda point: torch.autograd.functional.jacobian(on_a_plane(*key), point))


def with_duals(function):
    with forward_ad.dual_level():
        outputs = [forward_ad.unpack_dual(function(forward_ad.make_dual(ORIGIN, unit))) for unit in STEPS.sign()]
        return torch.stack([torch.zeros_like(own) if tangent is None else tangent for own, tangent in outputs], -1)


TRANSFORMS = {
    "grad": (first, lambda f: torch.stack([grad(lambda point, i=i: f(point)[i])(ORIGIN) for i in range(2)])),
    "jacrev": (first, lambda f: jacrev(f)(ORIGIN)),
    "jacfwd": (first, lambda f: jacfwd(f)(ORIGIN)),
    "forward_ad": (first, with_duals),
    "hessian": (second, lambda f: hessian(f)(ORIGIN)),
    "jacfwd twice": (second, lambda f: jacfwd(jacfwd(f))(ORIGIN)),
    "create_graph": (
        second,
        lambda f: torch.stack([torch.autograd.functional.hessian(lambda p, i=i: f(p)[i], ORIGIN) for i in range(2)]),
    ),
}


def check(case, transform, *key):
    expected, found = TRANSFORMS[transform]
    layer = case.build()
    try:
        answer = found(on_a_plane(*key))
    except NotImplementedError as error:
        assert "second derivatives" in str(error) or "changes the model" in str(error)
        assert not isinstance(layer, EVERY_ORDER)
        assert transform not in ("grad", "jacrev") or isinstance(layer, StoredModel)
    else:
        assert_close([answer], [expected(*key)], max(1e-4, 10 * case.accuracy))


@cases(is_smooth)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_derivatives_match_differences_or_are_refused(case, transform):
    check(case, transform, case.name)


def has_smooth_objective(case):
    if not is_smooth(case) or case.fit is not None or case.solve is not None or not hasattr(case.build(), "solve"):
        return False
    return not isinstance(case.build(), modules.SVM | modules.MulticlassSVM | modules.SDP | modules.MaxCutSDP)


@cases(has_smooth_objective)
@pytest.mark.parametrize("transform", ["jacrev", "hessian"])
def test_so_do_those_of_the_objective(case, transform):
    check(case, transform, case.name, True)


@cases(lambda case: is_smooth(case) and isinstance(case.build(), EVERY_ORDER))
def test_third_derivatives(case):
    def along(point):
        return on_a_plane(case.name)(point.expand(2))[1]

    ahead, behind = (grad(grad(along))(step) for step in (STEPS[0, 0], -STEPS[0, 0]))
    assert_close([grad(grad(grad(along)))(ORIGIN[0])], [(ahead - behind) / (2 * STEPS[0, 0])], 1e-3)


@cases()
@pytest.mark.parametrize("mapped", ["all inputs", "the last input"])
def test_vmap_and_per_item_gradients_match_a_loop(case, mapped):
    items = [case.inputs(0), case.inputs(1)]
    layer, count = case.ready(items[0]), len(items[0])
    places = range(count) if mapped == "all inputs" else [count - 1]
    if mapped != "all inputs" and (count == 1 or case.batched is not None or isinstance(layer, modules.SDP)):
        pytest.skip("its inputs belong together")
    items = [[own[place] if place in places else items[0][place] for place in range(count)] for own in items]
    stacked = [
        torch.stack(parts, -1) if place in places else parts[0] for place, parts in enumerate(zip(*items, strict=True))
    ]
    dims = tuple(-1 if place in places else None for place in range(count))
    try:
        found = vmap(lambda *inputs: case.outputs(layer, inputs), dims)(*stacked)
    except NotImplementedError as error:
        assert "changes the model" in str(error) and isinstance(layer, StoredModel)
        return
    assert_close(
        found, list(map(torch.stack, zip(*(case.outputs(layer, own) for own in items), strict=True))), case.accuracy
    )
    if is_smooth(case):
        smooth = tuple(range(count)) if case.smooth is None else case.smooth
        found = vmap(grad(lambda *inputs: loss_of(case.outputs(layer, inputs)), smooth), dims)(*stacked)
        expected = list(map(torch.stack, zip(*(gradients(case, layer, own) for own in items), strict=True)))
        assert_close(found, expected, 100 * case.accuracy)


@cases(lambda case: case is next(other for other in CASES if type(other.build()) is type(case.build())))
def test_a_compiled_model_gives_the_same_answers_and_gradients(case):
    inputs = case.inputs(0)
    layer = case.ready(inputs)
    torch.compiler.reset()
    is_whole = isinstance(layer, EVERY_ORDER)
    compiled = replace(
        case, call=torch.compile(case.call, backend="aot_eager" if is_whole else "eager", fullgraph=is_whole)
    )

    def everything(own):
        layer.zero_grad()
        if is_whole:
            loss_of(own.outputs(layer, inputs)).sum().add(torch.zeros((), requires_grad=True)).backward()
        of_parameters = [parameter.grad for parameter in layer.parameters() if parameter.grad is not None]
        return (*own.outputs(layer, inputs), *gradients(own, layer, inputs), *of_parameters)

    assert_close(everything(compiled), everything(case), 1e-12)
