"""A user's convex loss over a `Domain`: the one fit that the layer and the trainer share, and batches of it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.finishing import in_dtype, unflatten
from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.loop import Budget, Run, clock
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Result, Status
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.constraints import require_constant_constraints
from torchopt_lab.cutting.domain import Domain, Region
from torchopt_lab.cutting.effort import fits
from torchopt_lab.cutting.gradient import attach
from torchopt_lab.cutting.loss import Loss, LossOracle
from torchopt_lab.cutting.outer_approximation import Method, OuterApproximation
from torchopt_lab.cutting.problem import Variables, answer_dtype, read_data, read_starts
from torchopt_lab.cutting.state import CuttingState
from torchopt_lab.cutting.stationary import Conditions, refinement_seconds

_ROUNDING = 1e-16
"""An objective this far under its size at the origin is rounding, and no gap can be relative to it."""


def prepare(
    oracle: LossOracle, domain: Domain, method: Method, budget: Budget, warm_start: Tensor | None = None
) -> Prepared[Result[Tensor]]:
    """One problem, whose solution is a float64 point of the domain's `Region`. Call it under `solving`."""
    region, processes = Region.of(domain), oracle.rows.processes
    given = np.zeros(len(region.declared)) if warm_start is None else warm_start.detach().cpu().double().numpy()
    origin, start = torch.from_numpy(region.with_indicators(np.stack([0 * given, given]))).to(oracle.device).split(1)
    negligible = _ROUNDING * oracle(origin, None)[0].abs().nan_to_num(0.0, 0.0).item()
    solver = OuterApproximation(domain, oracle, method, starts=start, negligible=negligible, processes=processes)

    def finish(run: Run[CuttingState]) -> Result[Tensor]:
        with solving(oracle.device):
            result = solver.result(run, budget)
            if domain.continuous and result.status == Status.OPTIMAL and _can_refine(oracle, region, result, budget):
                return _refined(oracle, domain, result)
            return result

    return Prepared(solver, finish, budget, oracle.device, processes.reduce)


def solve(
    loss: Loss,
    domain: Domain,
    method: Method,
    data: Sequence[Tensor],
    ndims: Sequence[int] | None,
    budget: Budget,
    warm_start: object = None,
) -> Result[Variables]:
    """A batch, item by item. The solution and the objective have gradients."""
    flat, shape = read_data(data, ndims, domain.integer + domain.continuous)
    device = flat[0].device
    require_constant_constraints(domain, device)
    starts = None if warm_start is None else read_starts(warm_start, domain, shape, device)
    with solving(device):
        # Autograd cannot use tensors that were made in inference mode.
        flat = [tensor.clone() if tensor.is_inference() else tensor for tensor in flat]
    items = list(zip(*(tensor.unbind() for tensor in flat), strict=True))

    def solve_item(index: int, share: Budget) -> Result[Tensor]:
        with solving(device):
            oracle = LossOracle(loss, Rows([tensor.detach() for tensor in items[index]]))
            result = prepare(oracle, domain, method, share, None if starts is None else starts[index]).solve()
        proved = bool(result.status == Status.OPTIMAL)
        point, objective = attach(oracle, domain, items[index], result.solution, result.objective, proved=proved)
        return replace(result, solution=point, objective=objective)

    result = stack_results(solve_in_turn(solve_item, len(items), budget), budget)
    return as_variables(unflatten(result, shape), domain, flat)


def as_variables(result: Result[Tensor], domain: Domain, data: Sequence[Tensor]) -> Result[Variables]:
    """With z and theta apart, in the dtype of the data."""
    result = in_dtype(result, answer_dtype(data))
    z, _, theta = result.solution.split([domain.integer, len(Region.of(domain).switched), domain.continuous], -1)
    return replace(result, solution=Variables(z, theta))  # type: ignore[arg-type, return-value]


def _can_refine(oracle: LossOracle, region: Region, result: Result[Tensor], budget: Budget) -> bool:
    """Whether theta has an entry between its bounds, and there is time to move it."""
    point = result.solution.cpu().numpy()
    lower, upper = region.bounds_given_z(point)
    if not ((lower < point) & (point < upper)).any():
        return False
    started = clock()
    oracle(result.solution[None], None)
    # Clocks differ between processes, and all must take the same branch.
    return oracle.rows.processes.broadcast(fits(refinement_seconds(region, point, clock() - started), budget))


def _refined(oracle: LossOracle, domain: Domain, result: Result[Tensor]) -> Result[Tensor]:
    """With theta taken to full precision. A small gap alone fixes only half of its digits."""
    assert result.bound is not None and result.gap is not None
    # An objective without second derivatives keeps the answer that it has.
    with suppress(NotImplementedError):
        point, value = Conditions(oracle, domain, result.solution.cpu().numpy().copy()).refined()
        before, bound = result.objective.item(), min(result.bound.item(), value)
        gap = result.gap * ((value - bound) / (before - bound) if before > bound else 1.0)
        like = result.objective.new_tensor
        return replace(result, solution=like(point), objective=like(value), bound=like(bound), gap=gap)
    return result
