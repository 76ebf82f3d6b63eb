"""Cohen and Peng's fixed-point iteration w = t^(p/2), which contracts by |1 - p/2|."""

from dataclasses import dataclass

from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.lewis.problem import Equation, Point


def fixed_point_step(point: Point, p: float) -> Tensor:
    return point.log_weights.add(point.residual, alpha=p / 2)


@dataclass(frozen=True)
class CohenPeng:
    equation: Equation
    first: Tensor | None

    def start(self) -> Point:
        return self.equation.at(self.equation.uniform() if self.first is None else self.first)

    def step(self, state: Point, budget: Budget) -> Point:
        return self.equation.at(fixed_point_step(state, self.equation.p), state)

    def measure(self, state: Point) -> Measure:
        return state.measure()

    def answer(self, state: Point) -> Point:
        return state
