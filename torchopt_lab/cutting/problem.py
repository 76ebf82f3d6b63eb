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
from torchopt_lab.cutting.batch import solve_each
from torchopt_lab.cutting.domain import Domain
from torchopt_lab.cutting.gradients import attach
from torchopt_lab.cutting.loss import Loss, LossOracle, loss_solver
from torchopt_lab.cutting.oracle import Rows
from torchopt_lab.cutting.solver import Method
from torchopt_lab.cutting.stationary import Conditions


class Variables(NamedTuple):
    """z and theta."""

    integer: Tensor
    continuous: Tensor


def checked_data(data: Sequence[Any], ndims: Sequence[int] | None) -> tuple[list[Tensor], torch.Size]:
    """The data with one batch dimension, and the shape that it stands for."""
    if not data or (ndims is not None and len(ndims) != len(data)):
        expected = "at least one" if ndims is None else f"{len(ndims)}, one for each entry of data_ndim"
        raise InputError(f"The layer was given {len(data)} data tensors, but needs {expected}.")
    named = {}
    for index, value in enumerate(data):
        name = f"data[{index}]"
        tensor = checks.as_tensor(name, value)
        # Integers are left alone, since they may be labels or indices.
        if tensor.is_floating_point() or tensor.is_complex() or tensor.layout != torch.strided:
            tensor = checks.real_tensor(name, tensor)
        named[name] = tensor, max(tensor.ndim, 1) if ndims is None else ndims[index]
    checks.same_device(**{name: tensor for name, (tensor, _) in named.items()})
    shape = batch_shape(**named)
    flat = [flat_batch(tensor, shape, own) for tensor, own in named.values()]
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
