"""Every layer gives the CPU's answers and gradients on another device."""

from contextlib import nullcontext

import pytest
import torch

from tests.contract.suite import assert_close, cases, gradients
from tests.pretend_cuda import pretend_cuda

REAL = pytest.param(nullcontext, marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device"))


@cases()
@pytest.mark.parametrize("device", [pretend_cuda, REAL], ids=["pretend", "real"])
def test_cuda_agrees_with_the_cpu(case, device):
    inputs = case.inputs(0)
    layer, on_gpu = case.ready(inputs), case.build()
    with device():
        own, on_gpu = [tensor.cuda() for tensor in inputs], on_gpu.to("cuda:0")
        if case.fit is not None:
            case.fit(on_gpu, *own)
        found = (*case.outputs(on_gpu, own), *gradients(case, on_gpu, own))
        assert all(part.is_cuda for part in found)
        found = [part.cpu() for part in found]
    assert_close(found, (*case.outputs(layer, inputs), *gradients(case, layer, inputs)), 100 * case.accuracy)


@cases()
def test_tf32_changes_no_float32_answer_and_stays_switched_on(case):
    found = []
    for tf32 in (False, True):
        layer = case.build().float()
        with pretend_cuda(tf32=tf32):
            own = [(part.float() if part.is_floating_point() else part).cuda() for part in case.inputs(0)]
            layer = layer.to("cuda:0")
            if case.fit is not None:
                case.fit(layer, *own)
            found.append([part.cpu() for part in case.outputs(layer, own)])
            assert (torch.backends.cuda.matmul.fp32_precision == "tf32") == tf32
    assert_close(*found, 1e-6)
