"""What all the methods share: the current point, the targets and the count of evaluations."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget
from torchopt_lab.optim.hull import Hull
from torchopt_lab.optim.oracle import Oracle, Sample

METHODS = ("hybrid", "bundle", "randomized", "cutting-plane")
REACH = 0.98
"""The share of a radius that a probe may use, so that jitter and rounding leave it inside the ball."""
_LEAST_RADIUS_IN_ROUNDINGS = 256
"""A smaller ball would hold too few distinct floating-point numbers to sample."""
_PERTURBATION = 1e-6
"""Turns a direction slightly, so that a sample almost surely misses the kinks."""


class Spent(Exception):
    """The evaluations or the time ran out in the middle of a step."""


@dataclass(frozen=True)
class Settings:
    method: str
    radius: float | None
    tol: float | None
    max_eval: int
    weak_convexity: float | None
    distributed: bool
    seed: int

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        for name in ("radius", "tol", "weak_convexity"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.real_number(name, getattr(self, name)))
        for name, minimum in (("max_eval", 2), ("seed", 0)):
            object.__setattr__(self, name, checks.whole_number(name, getattr(self, name), minimum))
        if self.weak_convexity is not None and self.method != "cutting-plane":
            raise InputError("weak_convexity selects the bisection oracle of method='cutting-plane'. Set that method.")


@dataclass
class GoldsteinState:
    """Its tensors are replaced and never changed in place, so an earlier `state_dict` stays as it was."""

    here: Sample
    hull: Hull
    first_value: float
    first_slope: float
    evaluations: int = 1
    steps: int = 0
    certified: bool = False
    inverse_hessian: Tensor | None = None
    stage: tuple[float, float] | None = None
    """The bundle method's present radius and tolerance; None until it takes over."""

    @property
    def radius(self) -> float:
        """The distance to the furthest point that carries weight."""
        return float((self.hull.points[self.hull.point_weights > 0] - self.here.point).norm(dim=1).max())

    def plain(self) -> dict[str, Any]:
        return {**vars(self), "here": tuple(self.here), "hull": tuple(self.hull)}

    @classmethod
    def restore(cls, plain: dict[str, Any], device: torch.device) -> "GoldsteinState":
        def moved(value: Any) -> Any:
            return value.to(device) if isinstance(value, Tensor) else value

        fields = {name: moved(value) for name, value in plain.items()}
        fields.update(here=Sample(*map(moved, plain["here"])), hull=Hull(*map(moved, plain["hull"])))
        return cls(**fields)


class Search:
    """One step's access to the loss. Without a state, it starts from the parameters as they are."""

    def __init__(self, oracle: Oracle, settings: Settings, state: GoldsteinState | None, budget: Budget | None) -> None:
        self.settings, self._oracle, self._budget = settings, oracle, budget
        self._rounding, self.size = oracle.parameters.rounding, oracle.parameters.size
        self._single = self._rounding > 1e-10
        self.random: np.random.Generator = randomness.stream(settings.seed, 0 if state is None else state.evaluations)
        self.state = self._start() if state is None else state

    @property
    def radius(self) -> float:
        return self._radius_at(self.state.here.point)

    @property
    def tol(self) -> float:
        if self.settings.tol is not None:
            return self.settings.tol
        return (1e-3 if self._single else 1e-4) * min(1.0, self.state.first_slope)

    def tol_within(self, radius: float) -> float:
        """The default allows for slopes so gentle that the loss's rounding hides them across the whole ball."""
        return self.tol if self.settings.tol is not None else max(self.tol, self._noise / radius)

    @property
    def first_length(self) -> float:
        """1, unless the loss is so large beside its slope that it takes a longer step to show any fall."""
        slope = float(self.state.here.gradient.norm())
        return max(1.0, 100 * self._noise / slope) if slope > self.tol else 1.0

    @property
    def _noise(self) -> float:
        return 8 * self._rounding * abs(self.state.here.value)

    @property
    def capacity(self) -> int:
        return 2 * self.size + 10 if self.size <= 200 else 64

    def probe(self, point: Tensor) -> Sample:
        late = self._budget is not None and self._oracle.agreed(float(self._budget.remaining == 0)) > 0
        # One evaluation is held back to confirm a certificate.
        if late or self.state.evaluations + 1 >= self.settings.max_eval:
            raise Spent
        self.state.evaluations += 1
        return self._oracle(self._jittered(point))

    def along(self, direction: Tensor, length: float) -> Sample:
        """The sample `length` downhill, against the unit vector `direction`."""
        return self.probe(self.state.here.point - length * direction)

    def on_segment(self, direction: Tensor, length: float) -> Sample:
        return self.along(direction, length * self.random.random())

    def random_direction(self) -> Tensor:
        return unit(randomness.normal(self.random, (self.size,), self.state.here.point))

    def perturbed(self, direction: Tensor) -> Tensor:
        """Almost every segment meets kinks only at isolated points, but the chosen one may run along one."""
        return unit(direction + _PERTURBATION * self.random_direction())

    def is_usable(self, sample: Sample, radius: float) -> bool:
        return math.isfinite(sample.value) and float((sample.point - self.state.here.point).norm()) <= radius

    def confirm(self) -> None:
        """Evaluates the current point again, since every comparison of two losses assumes one fixed function."""
        state = self.state
        state.evaluations += 1
        before, now = state.here.value, self._oracle(state.here.point).value
        # Parallel sums may round differently from call to call.
        if not abs(now - before) <= 64 * self._rounding * max(abs(before), abs(state.first_value)):
            raise InputError(
                f"The closure is not deterministic: it gave {before:.10g} and then {now:.10g} for the same parameters. "
                "INGD compares losses between calls, so use one fixed batch, and switch dropout and other noise off "
                "with model.eval(). If you changed the loss on purpose, call optimizer.reset()."
            )

    def _start(self) -> GoldsteinState:
        start = self._oracle.parameters.read()
        checks.check_finite("parameters", start)
        if self._radius_at(start) < (least := self._least_radius(start)):
            raise InputError(
                f"radius={self.settings.radius:g} is lost in the rounding of these parameters. "
                f"Use more than {least:.2g}, or float64."
            )
        here = self._oracle(self._jittered(start))
        if not math.isfinite(here.value):
            raise InputError("The loss or its gradient is not finite at the starting parameters. Start elsewhere.")
        return GoldsteinState(here, Hull.of(here.point, here.gradient), here.value, float(here.gradient.norm()))

    def _least_radius(self, point: Tensor) -> float:
        return _LEAST_RADIUS_IN_ROUNDINGS * self._rounding * float(point.norm())

    def _radius_at(self, point: Tensor) -> float:
        return self.settings.radius or max(1e-3 if self._single else 1e-6, self._least_radius(point))

    def _jittered(self, point: Tensor) -> Tensor:
        """Autograd can be wrong exactly at a kink: it gives relu(x) - relu(-x) the slope 0 at 0."""
        draws = self.random.uniform(-1, 1, self.size)
        noise = torch.from_numpy(draws + np.sign(draws)).to(point)
        least = 1e-6 * self._radius_at(point) / math.sqrt(self.size)
        return point.addcmul(noise, point.abs().mul_(self._rounding).add_(least))


def unit(vector: Tensor) -> Tensor:
    return vector / vector.norm()
