"""A batch of problems with a user's loss: checking the data, solving, and attaching gradients."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Result, Status
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.batch import check_batch_memory, solve_each
from torchopt_lab.cutting.domain import Domain
from torchopt_lab.cutting.gradients import attach
from torchopt_lab.cutting.loss import Loss, LossOracle, loss_solver
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.cutting.stationary import Conditions

_PROBLEM_BYTES = 4000
"""The Python objects that each problem of a batch keeps."""


class Variables(NamedTuple):
    """A point of a `Domain`: z as `integer`, (..., integer), and theta as `continuous`, (..., continuous).

    Both are floating-point tensors. A part without variables has a last dimension of zero.
    """

    integer: Tensor
    continuous: Tensor


def checked_data(data: Sequence[Any], ndims: Sequence[int] | None, size: int) -> tuple[list[Tensor], torch.Size]:
    """The data with one batch dimension, and the shape that it stands for. `size` counts the variables."""
    if not data or (ndims is not None and len(ndims) != len(data)):
        expected = "at least one" if ndims is None else f"{len(ndims)}, one for each entry of data_ndim"
        raise InputError(f"The layer was given {len(data)} data tensors, but needs {expected}.")
    named = {}
    for index, value in enumerate(data):
        tensor = checks.as_tensor(f"data[{index}]", value)
        named[f"data[{index}]"] = tensor, max(tensor.ndim, 1) if ndims is None else ndims[index]
    checks.same_device(**{name: tensor for name, (tensor, _) in named.items()})
    shape = batch_shape(**named)
    check_batch_memory(shape, named.values(), _PROBLEM_BYTES + 32 * size)
    flat = []
    for name, (tensor, own) in named.items():
        # Integers are left alone, since they may be labels or indices.
        if tensor.is_floating_point() or tensor.is_complex() or tensor.layout != torch.strided:
            tensor = checks.real_tensor(name, tensor)
        flat.append(flat_batch(tensor, shape, own))
    counts = [tensor.shape[1] for tensor in flat]
    if len(set(counts)) > 1 or counts[0] == 0:
        raise InputError(f"The data tensors must have the same number of rows, at least one, but they have {counts}.")
    return flat, shape


def solve_batch(
    loss: Loss, domain: Domain, method: Method, data: Sequence[Tensor], starts: Tensor | None, budget: Budget
) -> Result[Tensor]:
    """In float64 with one batch dimension. The solution, z followed by theta, and the objective have gradients."""
    with solving(data[0].device):
        # Autograd cannot use tensors that were made in inference mode.
        data = [tensor.clone() if tensor.is_inference() else tensor for tensor in data]
    problems = list(zip(*(tensor.unbind() for tensor in data), strict=True))
    with solving(data[0].device):
        oracles = [LossOracle(loss, Rows([tensor.detach() for tensor in rows])) for rows in problems]
        result = solve_each(
            lambda index: loss_solver(oracles[index], domain, method, None if starts is None else starts[index]),
            len(oracles),
            budget,
        )
        proved = (result.status == Status.OPTIMAL).tolist()
        for index, oracle in enumerate(oracles):
            if proved[index] and domain.continuous:
                _refine(oracle, domain, result, index)
    answers = [
        attach(oracles[index], domain, rows, result.solution[index], result.objective[index], proved=proved[index])
        for index, rows in enumerate(problems)
    ]
    solution, objective = map(torch.stack, zip(*answers, strict=True))
    return replace(result, solution=solution, objective=objective, seconds=budget.seconds)


def _refine(oracle: LossOracle, domain: Domain, result: Result[Tensor], index: int) -> None:
    """Takes theta to full precision in place. A small gap alone fixes only half of its digits."""
    assert result.bound is not None and result.gap is not None
    # An objective without second derivatives keeps the answer that it has.
    with suppress(NotImplementedError):
        point, value = Conditions(oracle, domain, result.solution[index].cpu().numpy().copy()).refined()
        before, bound = result.objective[index].item(), min(result.bound[index].item(), value)
        result.solution[index], result.objective[index], result.bound[index] = torch.from_numpy(point), value, bound
        if before > bound:
            result.gap[index] *= (value - bound) / (before - bound)
