"""A penalty that is a tensor over the batch gives each item the answer and the gradient of its own."""

import pytest
import torch
from torch.func import grad, vmap

from tests.contract.suite import assert_close, cases, loss_of
from torchopt_lab import InputError
from torchopt_lab.core.storage import StoredModel

PENALTIES = ("C", "ridge", "capacity", "penalty")


def penalties_of(case):
    layer = case.build()
    return [] if isinstance(layer, StoredModel) else [name for name in PENALTIES if hasattr(layer, name)]


def with_penalty(case, name):
    layer, inputs = case.build(), case.inputs(0)

    def outputs(value):
        delattr(layer, name)
        setattr(layer, name, value)
        return case.outputs(layer, inputs)

    return outputs


@cases(lambda case: penalties_of(case) and case.batched != ())
def test_each_item_has_its_own(case):
    for name in penalties_of(case):
        outputs = with_penalty(case, name)
        usual = float(torch.as_tensor(getattr(case.build(), name)).detach()) or 0.5
        values = (usual * torch.tensor([[0.7], [1.0], [1.6]], dtype=torch.float64)).requires_grad_()
        together, alone = outputs(values), [outputs(value[0]) for value in values]
        looped = [torch.stack(parts)[:, None] for parts in zip(*alone, strict=True)]
        assert_close(together, looped, case.accuracy)
        if case.smooth != ():
            expected = torch.autograd.grad(sum(map(loss_of, alone)), values)[0]
            by_item = sum(loss_of([part[item, 0] for part in together]) for item in range(3))
            assert_close(torch.autograd.grad(by_item, values), [expected], 100 * case.accuracy)
            mapped = vmap(grad(lambda value, outputs=outputs: loss_of(outputs(value))))(values.detach()[:, 0])
            assert_close([mapped], [expected[:, 0]], 100 * case.accuracy)
        with pytest.raises(InputError, match=name):
            outputs(values.detach() - 0.8 * usual)
