"""The cases in `cases/`, and what the contract's tests share."""

from importlib import import_module
from pathlib import Path

import pytest
import torch

from torchopt_lab import modules

FILES = sorted((Path(__file__).parent / "cases").glob("*.py"))
CASES = [case for file in FILES for case in import_module(f"tests.contract.cases.{file.stem}").CASES]
EVERY_ORDER = (
    modules.SparseRegression,
    modules.SparseLogisticRegression,
    modules.SVM,
    modules.MulticlassSVM,
    modules.NNLS,
    modules.LpRegression,
    modules.MatrixCompletion,
    modules.LowRankCompletion,
)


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
