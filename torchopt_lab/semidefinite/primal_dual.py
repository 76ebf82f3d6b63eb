"""Infeasible primal-dual path following, for a whole batch at once.

The central path is the set of positive definite X and S with

    A(X) = b,    A*(y) - C = S,    X S = mu I,    mu > 0,

and it ends at a solution as mu falls to zero. From any positive definite X and S, each iteration finds the
predictor-corrector direction of `hkm.py` and takes the step

    X += alpha_p dX,    (y, S) += alpha_d (dy, dS),

where each step length is 1, or a fraction of the way to the cone's boundary if that is less. An item stops when it
meets the tolerance, when it has become a ray that proves infeasibility, or when it stalls.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.nested import put_items, take_items
from torchopt_lab.semidefinite.hkm import Direction, Iterate, NewtonEquations, step_lengths
from torchopt_lab.semidefinite.problem import RAY_TOLERANCE, RAYS, Certificate, Point, Problem, norm

_LEAST_START_X, _LEAST_START_S = 10, 300
"""The start is at least these multiples of I, in the data's units: the method wants one that exceeds the solution."""
_WARM_MARGIN = 1e-5
"""This share of the cold start is added to a warm one, since no step is possible from the boundary."""
_BACKTRACKS, _CONTRACTION = 12, 0.7
"""A step that an estimated eigenvalue took out of the cone is shortened, down to 0.7^11 = 2% of its length."""
_LATE = 1e-4
"""Above this accuracy any error that falls is progress; below it, only the largest counts."""
_PROGRESS, _LATE_PROGRESS = 0.9, 0.8
"""Progress is a fall to this share of the lowest value so far."""
_PATIENCE, _LATE_PATIENCE = 8, 3
"""The steps without progress that make a stall."""
_SETTLED = 0.1
"""An error below this share of its tolerance can make no more progress, so it cannot hide the others' stall."""
_SURE_RAY = 1e-13
"""A very large solution passes for a ray at first, so a ray is followed this far or until the progress stops."""
_MOST_ACTIVE, _IDLE_NUMBERS = 0.75, 2**13
"""Finished items sit out once they are a quarter of the batch and hold this many numbers, which repays the copying."""


class PrimalDualState(NamedTuple):
    iterate: Iterate
    best: Point
    best_error: Tensor
    lowest_errors: Tensor
    """The lowest that each of the certificate's errors has been."""
    steps_since_progress: Tensor
    active: Tensor
    warm: Tensor
    """Where the path began at the caller's point."""
    abandoned: Point
    """The best point of a warm path that stalled."""
    abandoned_error: Tensor
    """Infinite where none did."""

    def answer(self) -> Point:
        """The second path may be cut short, or stall further from the optimum than the first."""
        earlier = (self.abandoned_error < self.best_error) & ~self.iterate.certificate.rays.any(1)
        return self.abandoned.where(earlier, self.best) if earlier.any() else self.best


class PrimalDual:
    """Small problems spend their time on calls, which cost less in inference mode. So the state is made in it."""

    def __init__(
        self, problem: Problem, independent: Tensor | None, active: Tensor, tol: float, start: Point | None
    ) -> None:
        self._problem, self._independent, self._active = problem, independent, active
        self._tol, self._start = tol, start

    def start(self) -> PrimalDualState:
        with torch.inference_mode():
            return self._begin(self._start, self._active)

    def step(self, state: PrimalDualState, budget: Budget) -> PrimalDualState:
        with torch.inference_mode():
            state = self._step_active(state)
            return state if self._start is None else self._restart_stalled(state)

    def measure(self, state: PrimalDualState) -> Measure:
        """Outside inference mode, so that the history holds ordinary tensors."""
        certificate = state.iterate.certificate
        # The loop does not wait for an item whose error is NaN: one that has stalled, or found a ray.
        error = state.best_error.where(state.active | (state.best_error <= self._tol), torch.nan)
        return Measure(certificate.objective.clone(), error, certificate.bound(self._tol))

    def _begin(self, start: Point | None, active: Tensor) -> PrimalDualState:
        problem, cone = self._problem, self._problem.cone
        size_of_X = max(_LEAST_START_X, *(group.order for group in cone.groups)) * problem.primal_unit
        size_of_S = torch.maximum(_LEAST_START_S * problem.dual_unit, norm(problem.C))
        XS = torch.stack([size_of_X, size_of_S], 1)[..., None] * problem.identity
        y, warm = torch.zeros_like(problem.b), torch.zeros_like(active)
        if start is not None:
            shifted = torch.cat([start.X, start.S], 1) + _WARM_MARGIN * XS
            _, outside = cone.inverse_factors(shifted)
            usable = ~outside.any(1).view(-1, 1, 1)
            XS, y = shifted.where(usable, XS), start.y.where(usable, y)
            warm = active & usable.flatten()
        point = Point(XS[:, :1], y, XS[:, 1:])
        certificate = problem.certify(point)
        infinite = torch.full_like(certificate.errors, torch.inf)
        return PrimalDualState(
            Iterate(XS, y, cone.inverse_factors(XS)[0], certificate),
            best=point,
            best_error=infinite[:, 0],
            lowest_errors=infinite,
            steps_since_progress=torch.zeros_like(active, dtype=torch.long),
            active=active,
            warm=warm,
            abandoned=point,
            abandoned_error=infinite[:, 0],
        )

    def _restart_stalled(self, state: PrimalDualState) -> PrimalDualState:
        """A warm start near the wrong part of the boundary stalls. Those items begin again, once, from the cold one."""
        unsolved = (state.best_error > self._tol) & ~_has_sure_ray(state.iterate.certificate)
        stalled = state.warm & ~state.active & unsolved
        if not stalled.any():
            return state
        cold = self._begin(None, stalled)._replace(abandoned=state.best, abandoned_error=state.best_error)
        batch, items = len(stalled), stalled.nonzero()[:, 0]
        return put_items(state, items, batch, take_items(cold, items, batch))

    def _step_active(self, state: PrimalDualState) -> PrimalDualState:
        batch, items = len(state.active), state.active.nonzero()[:, 0]
        idle_numbers = (batch - len(items)) * self._problem.cone.width
        if not 0 < len(items) <= _MOST_ACTIVE * batch or idle_numbers < _IDLE_NUMBERS:
            return self._advance(state)
        independent = None if self._independent is None else self._independent[items]
        rest = PrimalDual(self._problem.select(items), independent, state.active[items], self._tol, None)
        return put_items(state, items, batch, rest._advance(take_items(state, items, batch)))

    def _advance(self, state: PrimalDualState) -> PrimalDualState:
        direction = NewtonEquations(self._problem, self._independent, state.iterate, self._tol).direction(state.active)
        XS, y, inverse_factors = self._move(state.iterate, direction, state.active)
        point = Point(XS[:, :1], y, XS[:, 1:])
        return self._accept(state, Iterate(XS, y, inverse_factors, self._problem.certify(point)), point)

    def _move(self, iterate: Iterate, direction: Direction, active: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The new (X, S), y and inverse factors. `lengths` holds alpha_p and alpha_d, as (batch, 2, 1)."""
        cone, (dXS, dy, fraction_to_boundary) = self._problem.cone, direction
        lengths = step_lengths(cone.lowest_eigenvalue(iterate.inverse_factors, dXS).div_(fraction_to_boundary).neg_())
        lengths.mul_(active.view(-1, 1, 1))
        for _ in range(_BACKTRACKS):
            XS = torch.addcmul(iterate.XS, lengths, dXS)
            inverse_factors, outside = cone.inverse_factors(XS)
            if not outside.any():
                break
            lengths = lengths.where(~outside[..., None], _CONTRACTION * lengths)
        else:
            # An item that is still outside stays where it was.
            lengths = lengths * ~outside.any(1).view(-1, 1, 1)
            XS = torch.addcmul(iterate.XS, lengths, dXS)
            inverse_factors, _ = cone.inverse_factors(XS)
        return XS, torch.addcmul(iterate.y, lengths[:, 1:], dy), inverse_factors

    def _accept(self, state: PrimalDualState, iterate: Iterate, point: Point) -> PrimalDualState:
        """Keeps the best point, and decides which items go on."""
        certificate = iterate.certificate
        error, has_ray = certificate.error, certificate.rays.any(1)
        better = (error < state.best_error) | has_ray
        errors = certificate.errors.clamp(min=_SETTLED * min(self._tol, RAY_TOLERANCE))
        fell = errors < _PROGRESS * state.lowest_errors
        late = state.best_error < _LATE
        progressed = (error < _LATE_PROGRESS * state.best_error).where(late, fell.any(1))
        steps_since_progress = (state.steps_since_progress + 1) * ~progressed
        patience = torch.where(late | has_ray, _LATE_PATIENCE, _PATIENCE)
        unsolved = (error > self._tol) & ~_has_sure_ray(certificate)
        return state._replace(
            iterate=iterate,
            best=point if better.all() else point.where(better, state.best),
            best_error=error.where(better, state.best_error),
            lowest_errors=errors.where(fell, state.lowest_errors),
            steps_since_progress=steps_since_progress,
            active=state.active & unsolved & (steps_since_progress < patience),
        )


def _has_sure_ray(certificate: Certificate) -> Tensor:
    return certificate.errors[:, RAYS].amin(1) < _SURE_RAY
