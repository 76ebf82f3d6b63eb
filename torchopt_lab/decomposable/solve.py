"""Runs a method on each problem of a batch, and gathers the results."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Record, Result, Status, status_where
from torchopt_lab.decomposable import gradients
from torchopt_lab.decomposable.bundle import Bundle, State
from torchopt_lab.decomposable.layout import Layout
from torchopt_lab.decomposable.oracle import Oracle
from torchopt_lab.decomposable.selective import Selective
from torchopt_lab.decomposable.terms import Terms, read_parameters

METHODS = {"bundle": Bundle, "selective": Selective}
MAX_ITER = {"bundle": 500, "selective": 5000}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DecomposableResult(Result[Tensor]):
    """The solution is the minimiser (..., d), or for a submodular sum the best set as a boolean vector."""

    calls: Tensor
    """(..., terms): how often each term was queried, in the order given."""


class Batch:
    """The problems that one call's parameters describe."""

    def __init__(self, groups: Sequence[Terms], layout: Layout, box: Tensor, given: Sequence[Any]) -> None:
        self._groups, self._layout, self._box = groups, layout, box.double().cpu().numpy()
        self._parameters, self.shape = read_parameters(groups, given, box.device)
        # Every item's cuts are kept for the backward pass, and the item being solved needs as much again.
        size = (self.shape.numel() + 1) * layout.problem_bytes
        checks.check_memory("Keeping the cuts", size, "Solve fewer problems at a time, or use fewer terms.")
        self.device = self._parameters[0].device if given else box.device
        self.dtype = reduce(torch.promote_types, [tensor.dtype for tensor in self._parameters] or [torch.float64])
        self.items, self.size = list(np.ndindex(*self.shape)), layout.size

    def parameters(self, item: tuple[int, ...]) -> list[Tensor]:
        return [tensor[item].double() for tensor in self._parameters]

    def search(
        self, item: tuple[int, ...], method: str, budget: Budget, ridge: float, enough: float, start: np.ndarray | None
    ) -> tuple[State, tuple[Record, ...]]:
        with solving(self.device):
            # Copies, since autograd cannot use tensors that were made in inference mode.
            parameters = [tensor.detach().clone() for tensor in self.parameters(item)]
            solver = METHODS[method](
                Oracle(self._groups, self._layout, self._box, ridge, parameters, self.device), enough
            )
            state = solver.start()
            state.whole = enough > 0
            if start is not None:
                state.visit(solver.oracle.clipped(start))
            history = run(solver, budget, state).history
            solver.finish(state)
            if ridge > 0 and budget.remaining > 0:
                _polish(state)
        return state, history

    def gather(
        self,
        states: Sequence[State],
        answers: Sequence[tuple[Tensor, Tensor]],
        histories: Sequence[tuple[Record, ...]],
        budget: Budget,
    ) -> DecomposableResult:
        """`answers` holds each item's solution and objective."""

        def stacked(parts: Sequence[Any]) -> Tensor:
            tensor = torch.stack([torch.as_tensor(part, device=self.device) for part in parts])
            return tensor.reshape(self.shape + tensor.shape[1:])

        solution, objective = map(stacked, zip(*answers, strict=True))
        gap = stacked([np.float64(state.gap) for state in states])
        return DecomposableResult(
            solution=solution,
            objective=objective,
            bound=stacked([np.float64(min(state.lower, state.upper)) for state in states]),
            gap=gap,
            status=status_where(gap <= budget.tol, Status.OPTIMAL, objective),
            iterations=max(map(len, histories)),
            seconds=budget.seconds,
            history=histories[0] if not self.shape else (),
            interrupted=budget.interrupted,
            calls=stacked([np.concatenate(state.master.oracle.calls) for state in states]),
        )


def minimize(batch: Batch, ridge: float | Tensor, method: str, budget: Budget, warm_start: Any) -> DecomposableResult:
    weight = torch.as_tensor(checks.penalty("ridge", ridge), dtype=torch.float64, device=batch.device)
    starts = None if warm_start is None else _read_starts(warm_start, batch)
    states, histories = zip(
        *(
            batch.search(item, method, budget, weight.item(), 0.0, None if starts is None else starts[item])
            for item in batch.items
        ),
        strict=True,
    )
    answers = [
        gradients.Attach.apply(state, weight, *batch.parameters(item))
        for state, item in zip(states, batch.items, strict=True)
    ]
    return batch.gather(states, answers, histories, budget)


def _polish(state: State) -> None:
    """Tries the cuts' own minimiser. For piecewise-linear terms it is exact, and the gradient is taken there."""
    master = state.master
    gradients.sharpen(state)
    state.lower = max(state.lower, master.bound())
    value = master.oracle.total(master.theta, [answer.values for answer in master.oracle.ask_all(master.theta)])
    if value <= state.upper:
        state.best, state.upper = master.theta, value


def _read_starts(warm_start: Any, batch: Batch) -> np.ndarray:
    starts = checks.real_tensor("warm_start", warm_start).detach().double().cpu().numpy()
    shape = (*batch.shape, batch.size)
    if starts.shape not in (shape, shape[-1:]):
        raise InputError(f"warm_start must have the solution's shape {shape}, not {starts.shape}.")
    return np.broadcast_to(starts, shape)
