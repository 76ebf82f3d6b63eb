"""The classical Runge-Kutta method for S, E and I, one day a step.

For y' = f(t, y), with k1 = f(t, y), k2 = f(t + 1/2, y + k1/2), k3 = f(t + 1/2, y + k2/2) and k4 = f(t + 1, y + k3),

    y(t + 1) = y + (k1 + 2 k2 + 2 k3 + k4) / 6.

The equations are linear but for the infections F = contact S I. So every stage's state, and the next day's, is a
fixed combination of the seven rows (S, E, I, F1, F2, F3, F4), and a day takes four small matrix products where the
textbook form takes forty operations. Their number, not their size, is what a fit's time goes into.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.epidemic.model import ONSET, REMOVAL


class Spread(NamedTuple):
    S: Tensor
    E: Tensor
    I: Tensor  # noqa: E741
    outflow: tuple[Tensor, Tensor, Tensor]
    """The people a day who leave I, at the start, middle and end of each day."""


def _combinations() -> np.ndarray:
    """S and I at each of the four stages, then the next S, E and I, then the three outflows."""
    linear = np.array([[0, 0, 0], [0, -ONSET, 0], [0, ONSET, -REMOVAL]])
    today = np.eye(3, 7)
    slopes, stages = [np.zeros((3, 7))], []
    for stage, step in enumerate((0, 0.5, 0.5, 1)):
        stages.append(today + step * slopes[-1])
        slopes.append(linear @ stages[-1] + np.outer([-1, 1, 0], np.eye(7)[3 + stage]))
    tomorrow = today + (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6
    first, early, late, last = (REMOVAL * stage[2] for stage in stages)
    return np.vstack([*(stage[::2] for stage in stages), tomorrow, first, (early + late) / 2, last])


_COMBINATIONS = _combinations()
_Rates = Sequence[tuple[Tensor, ...]]


def spread(susceptible: Tensor, exposed: Tensor, infectious: Tensor, contact: Tensor) -> Spread:
    """Days are the first axis. `contact` (2 days + 1, ...) is alpha gamma(t) / N on the half-day grid."""
    *stages, closing = torch.from_numpy(_COMBINATIONS).to(contact).split([2, 2, 2, 2, 6])
    state = torch.stack([susceptible, exposed, infectious]).reshape(3, -1)
    rates = contact.reshape(len(contact), -1).unbind()
    stage_rates = list(zip(rates[:-1:2], rates[1::2], rates[1::2], rates[2::2], strict=True))
    advance = _with_graph if state.requires_grad or contact.requires_grad else _in_place
    record = advance(state, stage_rates, stages, closing)
    daily = record.view(-1, 6, *susceptible.shape).unbind(1)
    return Spread(daily[0], daily[1], daily[2], (daily[3][1:], daily[4][1:], daily[5][1:]))


def _with_graph(state: Tensor, rates: _Rates, stages: list[Tensor], closing: Tensor) -> Tensor:
    record = [torch.cat([state, torch.zeros_like(state)])]
    for day in rates:
        rows = record[-1][:3]
        for stage, rate in zip(stages, day, strict=True):
            susceptible, infectious = stage[:, : len(rows)] @ rows
            rows = torch.cat([rows, (rate * susceptible * infectious)[None]])
        record.append(closing @ rows)
    return torch.stack(record)


def _in_place(state: Tensor, rates: _Rates, stages: list[Tensor], closing: Tensor) -> Tensor:
    """The same steps in memory that is laid out once, which autograd would not allow."""
    record = state.new_empty(len(rates) + 1, 6, state.shape[1])
    rows, pair = state.new_zeros(7, state.shape[1]), torch.empty_like(state[:2])
    current, infections = rows[:3], rows[3:].unbind()
    susceptible, infectious = pair
    record[0, :3] = state
    for day, today, tomorrow in zip(rates, record[:-1, :3].unbind(), record[1:].unbind(), strict=True):
        current.copy_(today)
        for stage, rate, infected in zip(stages, day, infections, strict=True):
            torch.mm(stage, rows, out=pair)
            torch.mul(susceptible, infectious, out=infected).mul_(rate)
        torch.mm(closing, rows, out=tomorrow)
    return record
