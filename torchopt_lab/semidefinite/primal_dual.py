"""Infeasible primal-dual path following: the HKM direction with Mehrotra's predictor and corrector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.semidefinite.cone import multiply
from torchopt_lab.semidefinite.constraints import NewtonSystem
from torchopt_lab.semidefinite.problem import Certificate, Point, Problem, norm

# Steps without progress that make a stall. Early on, any error that falls is progress; near the end only the largest.
_PATIENCE, _LATE_PATIENCE, _LATE = 8, 3, 1e-4
_REFINEMENTS = 4
_NEGLIGIBLE = 1e-14
_RETREATS = 12
# A very large solution passes for a ray at first, so a ray is followed this far or until the progress stops.
_SURE_RAY = 1e-13
_WARM_MARGIN = 1e-5
# Finished items are left out of a step once they hold this many numbers, which repays the copying.
_IDLE_NUMBERS = 2**13


class State(NamedTuple):
    pair: Tensor
    """X and S, stacked as (batch, 2, width) so that one call serves both."""
    y: Tensor
    whiteners: list[Tensor]
    certificate: Certificate
    best: Point
    best_error: Tensor
    records: Tensor
    """The lowest that each of the certificate's errors has been."""
    idle: Tensor
    """Steps since the last progress."""
    active: Tensor
    warm: Tensor
    """Where the path began at the caller's point."""
    abandoned: Point
    abandoned_error: Tensor
    """The best point of a warm path that jammed. The error is infinite where none did."""

    def answer(self) -> Point:
        """The second path may be cut short, or stall further from the optimum than the first."""
        earlier = (self.abandoned_error < self.best_error) & ~self.certificate.rays.any(1)
        return self.abandoned.where(earlier, self.best) if earlier.any() else self.best


class PrimalDual:
    def __init__(self, problem: Problem, kept: Tensor | None, active: Tensor, tol: float, start: Point | None) -> None:
        self._problem, self._kept, self._active, self._tol, self._start = problem, kept, active, tol, start

    def start(self) -> State:
        problem = self._problem
        order = max(10, *(group.order for group in problem.cone.groups))
        sizes = torch.stack([order * problem.primal_unit, torch.maximum(300 * problem.dual_unit, norm(problem.C))], 1)
        pair, y = sizes[..., None] * problem.identity, torch.zeros_like(problem.b)
        warm_items = torch.zeros_like(self._active)
        if self._start is not None:
            # A solution lies on the boundary, from where no step is possible.
            warm = torch.cat([self._start.X, self._start.S], 1) + _WARM_MARGIN * pair
            usable = ~problem.cone.whiteners(warm)[1].any(1).view(-1, 1, 1)
            pair, y = warm.where(usable, pair), self._start.y.where(usable, y)
            warm_items = self._active & usable.flatten()
        point = Point(pair[:, :1], y, pair[:, 1:])
        certificate, whiteners = problem.certify(point), problem.cone.whiteners(pair)[0]
        unset = torch.full_like(certificate.errors, torch.inf)
        idle, error = torch.zeros_like(self._active, dtype=torch.long), unset[:, 0]
        return State(pair, y, whiteners, certificate, point, error, unset, idle, self._active, warm_items, point, error)

    def step(self, state: State, budget: Budget) -> State:
        state = self._step_active(state)
        if self._start is None:
            return state
        # A start near the wrong part of the boundary jams. Those items begin again, once, as if none had been given.
        jammed = state.warm & ~state.active & (state.best_error > self._tol) & ~_has_sure_ray(state.certificate)
        if not jammed.any():
            return state

        def chosen(cold: Tensor, own: Tensor) -> Tensor:
            items = jammed.repeat_interleave(len(own) // len(jammed))
            return cold.where(items.view(-1, *[1] * (own.ndim - 1)), own)

        cold = PrimalDual(self._problem, None, jammed, self._tol, None).start()
        cold = cold._replace(abandoned=state.best, abandoned_error=state.best_error)
        restarted: State = _each_tensor(chosen, cold, state)
        return restarted

    def _step_active(self, state: State) -> State:
        batch, items = len(state.active), state.active.nonzero()[:, 0]
        if not 0 < len(items) <= 0.75 * batch or (batch - len(items)) * self._problem.cone.width < _IDLE_NUMBERS:
            return self._advance(state)

        def take(whole: Tensor) -> Tensor:
            return whole.unflatten(0, (batch, -1))[items].flatten(0, 1)

        def put(whole: Tensor, part: Tensor) -> Tensor:
            return (
                whole.unflatten(0, (batch, -1)).index_copy(0, items, part.unflatten(0, (len(items), -1))).flatten(0, 1)
            )

        kept = None if self._kept is None else self._kept[items]
        rest = PrimalDual(self._problem.select(items), kept, state.active[items], self._tol, None)
        merged: State = _each_tensor(put, state, rest._advance(_each_tensor(take, state)))
        return merged

    def _advance(self, state: State) -> State:
        direction, dy, caution = self._direction(state)
        lengths = _lengths(self._problem.cone.lowest_change(state.whiteners, direction).div_(caution).neg_())
        lengths.mul_(state.active.view(-1, 1, 1))
        for _ in range(_RETREATS):
            pair = torch.addcmul(state.pair, lengths, direction)
            whiteners, outside = self._problem.cone.whiteners(pair)
            if not outside.any():
                break
            lengths = lengths.where(~outside[..., None], 0.7 * lengths)
        else:
            lengths = lengths * ~outside.any(1).view(-1, 1, 1)
            pair = torch.addcmul(state.pair, lengths, direction)
            whiteners = self._problem.cone.whiteners(pair)[0]
        return self._judge(state, pair, torch.addcmul(state.y, lengths[:, 1:], dy), whiteners)

    def measure(self, state: State) -> Measure:
        # The loop does not wait for an item whose error is NaN: one that has stalled, or found a ray.
        error = state.best_error.where(state.active | (state.best_error <= self._tol), torch.nan)
        return Measure(state.certificate.objective, error, state.certificate.bound(self._tol))

    def _direction(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """The change in (X, S) and in y, and the share of the way to the boundary that it is safe to go."""
        problem, now = self._problem, state.certificate
        cone, A, X = problem.cone, problem.A, state.pair[:, :1]
        of_S = (both.unflatten(0, (X.shape[0], 2, -1))[:, 1].flatten(0, 1) for both in state.whiteners)
        Z = cone.join([multiply(factor.mT, factor) for factor in of_S], X)
        system = NewtonSystem(A.schur(X, Z), self._kept)
        rhs, dual_residual = -problem.b, now.dual_residual
        if (now.errors[:, 1] > _NEGLIGIBLE).any():
            rhs.sub_(A.apply(cone.product(X, dual_residual, Z)))
        else:
            dual_residual = dual_residual.new_zeros(())

        dS = A.adjoint(system.solve(rhs)).add_(dual_residual)
        dS_Z = cone.product(dS, Z)
        dX = cone.symmetric(cone.product(X, dS_Z)).add_(X).neg_()
        predictor = torch.cat([dX, dS], 1)
        lengths = _lengths(cone.lowest_change(state.whiteners, predictor).neg_())
        shortest = lengths.amin(1, keepdim=True)
        predicted_X, predicted_S = torch.addcmul(state.pair, lengths, predictor).chunk(2, 1)
        complementarity = now.complementarity.view(-1, 1, 1)
        shrinkage = predicted_X.bmm(predicted_S.mT).div_(complementarity).clamp_(0, 1)
        centre = shrinkage.pow_(shortest.square().mul_(3).clamp_(min=1)).mul_(complementarity)

        target = cone.product(dX, dS_Z).neg_().addcmul_(centre, Z, value=1 / cone.order)
        # Where X has no interior, a residual far below the tolerance would drive y to infinity, so a little is left.
        primal_error, gap = now.errors[:, :1, None], now.errors[:, 2:3, None]
        harmless = (0.01 * gap).clamp_(max=0.1 * self._tol)
        left = now.primal_residual * harmless.div_(primal_error).nan_to_num_(0).clamp_(max=1)
        dy = system.solve(rhs.add_(A.apply(target)).add_(left))
        dS = A.adjoint(dy).add_(dual_residual)
        dX = cone.symmetric(target.sub_(cone.product(X, cone.product(dS, Z)))).sub_(X)
        self._refine_(state, system, X, Z, Point(dX, dy, dS), now.primal_residual - left)
        return torch.cat([dX, dS], 1).nan_to_num_(0, 0, 0), dy.nan_to_num_(0, 0, 0), shortest.mul_(0.09).add_(0.9)

    def _refine_(self, state: State, system: NewtonSystem, X: Tensor, Z: Tensor, step: Point, wanted: Tensor) -> None:
        """Brings A(dX) to `wanted` by conjugate gradients, with the inexact factorisation as the preconditioner."""
        problem = self._problem
        cone, A, allowed = problem.cone, problem.A, state.certificate.errors[:, 0].clamp(min=self._tol).mul_(0.1)
        miss = A.apply(step.X).sub_(wanted)
        search = energy = None
        for _ in range(_REFINEMENTS):
            inexact = (problem.primal_error(miss) > allowed).logical_and_(state.active)
            if not inexact.any():
                return
            correction = system.solve(miss)
            energy, previous = correction.bmm(miss.mT), energy
            search = (
                correction
                if search is None or previous is None
                else correction + (energy / previous).nan_to_num_(0, 0, 0) * search
            )
            change = A.adjoint(search)
            response = cone.symmetric(cone.product(X, cone.product(change, Z)))
            image = A.apply(response)
            length = (energy / search.bmm(image.mT)).where(inexact.view(-1, 1, 1), 0.0)
            step.X.addcmul_(length, response, value=-1)
            step.y.addcmul_(length, search)
            step.S.addcmul_(length, change)
            miss.addcmul_(length, image, value=-1)

    def _judge(self, state: State, pair: Tensor, y: Tensor, whiteners: list[Tensor]) -> State:
        point = Point(pair[:, :1], y, pair[:, 1:])
        certificate = self._problem.certify(point)
        error, has_ray = certificate.error, certificate.rays.any(1)
        better = (error < state.best_error) | has_ray
        errors = certificate.errors.clamp(min=0.1 * min(self._tol, 1e-8))
        fell = errors < 0.9 * state.records
        late, sure = state.best_error < _LATE, _has_sure_ray(certificate)
        idle = (state.idle + 1) * ~(error < 0.8 * state.best_error).where(late, fell.any(1))
        return State(
            pair,
            y,
            whiteners,
            certificate,
            point if better.all() else point.where(better, state.best),
            error.where(better, state.best_error),
            errors.where(fell, state.records),
            idle,
            state.active
            & (error > self._tol)
            & ~sure
            & (idle < torch.where(late | has_ray, _LATE_PATIENCE, _PATIENCE)),
            state.warm,
            state.abandoned,
            state.abandoned_error,
        )


def _has_sure_ray(certificate: Certificate) -> Tensor:
    return certificate.errors[:, 3:].amin(1) < _SURE_RAY


def _each_tensor(change: Callable[..., Tensor], *states: Any) -> Any:
    """Goes through named tuples and lists of one layout."""
    if isinstance(states[0], Tensor):
        return change(*states)
    parts = [_each_tensor(change, *fields) for fields in zip(*states, strict=True)]
    return parts if isinstance(states[0], list) else type(states[0])(*parts)


def _lengths(overshoot: Tensor) -> Tensor:
    """Steps of at most 1, given how many times over a whole step would cover the distance allowed."""
    return overshoot.nan_to_num_(torch.inf).clamp_(min=1).reciprocal_()
