"""Solving the problems of a batch in turn, under one deadline."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.result import Result
from torchopt_lab.cutting.outer_approximation import OuterApproximation

Solution = TypeVar("Solution")


def check_batch_memory(shape: torch.Size, inputs: Iterable[tuple[Tensor, int]], each: int) -> None:
    """For inputs as `batch_shape` takes them, and `each` more bytes a problem. A shared input counts once."""
    count = math.prod(shape)
    needed = count * each
    for tensor, own in inputs:
        if tensor.layout == torch.strided:
            copies = 1 if math.prod(tensor.shape[:-own]) == 1 else count
            needed += copies * math.prod(tensor.shape[-own:]) * tensor.element_size()
    remedy = "Solve fewer problems at once, or use fewer rows."
    checks.check_memory(f"Holding the data and the answers of {count:,} problem(s)", needed, remedy)


def solve_each(solver_of: Callable[[int], OuterApproximation], count: int, budget: Budget) -> Result[Tensor]:
    """A float64 result with one batch dimension. A problem without an answer has NaN for its solution."""
    answers, rounds = [], 0
    with deferred_interrupt(budget):
        for index in range(count):
            solver = solver_of(index)
            answer, history = solver.solve(budget)
            answers.append(answer)
            rounds = max(rounds, len(history))
    device = solver.setting.oracle.device
    missing = torch.full((solver.region.size,), math.nan, dtype=torch.float64, device=device)
    points, objectives, bounds, gaps, statuses = zip(*answers, strict=True)
    return Result(
        solution=torch.stack([missing if point is None else point for point in points]),
        objective=missing.new_tensor(objectives),
        bound=None if bounds[0] is None else missing.new_tensor(bounds),
        gap=None if gaps[0] is None else missing.new_tensor(gaps),
        status=torch.tensor(statuses, device=device),
        iterations=rounds,
        seconds=budget.seconds,
        history=history if count == 1 else (),
        interrupted=budget.interrupted,
    )


def shaped(flat: Result[Any], solution: Solution, objective: Tensor, shape: torch.Size) -> Result[Solution]:
    """A result in the batch's shape and the objective's dtype."""
    bound, gap = (None if part is None else part.reshape(shape).to(objective.dtype) for part in (flat.bound, flat.gap))
    objective, status = objective.reshape(shape), flat.status.reshape(shape)
    return replace(flat, solution=solution, objective=objective, bound=bound, gap=gap, status=status)


def starting_points(value: Any, shape: torch.Size, size: int, device: torch.device) -> Tensor:
    """A `warm_start` of `size` variables as (batch, size)."""
    start = checks.real_tensor("warm_start", value, device=device).detach().to(device, torch.float64)
    if start.shape not in ((size,), (*shape, size)):
        raise InputError(f"warm_start must have the solution's shape {(*shape, size)}, not {tuple(start.shape)}.")
    return flat_batch(start, shape, 1)
