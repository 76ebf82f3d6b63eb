"""The dual barrier method of Padmanabhan (2023, chapter 3), with long steps.

For a growing eta it minimises eta b . y - log det S, where S = A*(y) - C, by Newton steps with a line search:

    g_k = eta b_k - tr(S^-1 A_k),    H_jk = tr(P A_j P A_k),    dy = -H^-1 g.

P is the inverse of the approximate slack of `lazy_slack.py`. At a centred y, the exact Hessian's step gives the primal

    X = (S^-1 - S^-1 A*(dy) S^-1) / eta.

It solves an embedding that has a known interior point: X / R gains a slack on its trace and an artificial variable,
and the objective is weighted by delta against that variable. Points are judged on the original data, and the
embedding is made again with a larger R or a smaller delta when it turns out to be another problem.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.sparse import coo
from torchopt_lab.semidefinite.cone import Cone
from torchopt_lab.semidefinite.constraints import NewtonSystem, SparseConstraints
from torchopt_lab.semidefinite.lazy_slack import Approximation, LazySlack
from torchopt_lab.semidefinite.problem import Certificate, Point, Problem
from torchopt_lab.semidefinite.schur import Entries

_GROWTH = 5.0
"""The long step: eta grows by this factor at each centre. The published factor takes thousands of steps."""
_CENTRED = 0.5
"""A point is centred once its Newton decrement is below this. Below 1, the X that it gives is positive definite."""
_STEPS_TO_CENTRE = 50
"""An embedding that takes more Newton steps to reach one centre is given up."""
_FIRST_RADIUS = 10
"""The first guess at R, as a multiple of the size that the data suggest for X."""
_RADIUS_GROWTH, _CAUTIOUS_RADIUS_GROWTH = 30, 5
"""R grows by the first factor when it is known to be too small, and by the second when it may be."""
_FIRST_DELTA, _DELTA_FALL, _LEAST_DELTA = 1e-2, 100, 1e-10
"""The weights that are tried in turn. A smaller one leaves the objective fewer of float64's digits."""
_ATTEMPTS = 10
"""The most embeddings, after which the method has stalled."""
_WRONG_EMBEDDING = 1e-4
"""On the right embedding the residuals fall in step with X . S. On a wrong one, X . S falls this far below them."""
_FRACTION_TO_BOUNDARY = 0.99
"""Keeps the slack positive definite, with a margin for rounding."""
_LEAST_DECREASE = 1e-2
"""A floor on the slack's fastest relative decrease, so that the line search has a finite interval."""
_BISECTIONS = 30
"""They find the step length to 1e-9 of that interval."""


class Embedding:
    """Of a problem with a batch of one, as a single block two rows larger, with constraints of unit norm."""

    def __init__(self, problem: Problem, independent: Tensor | None, radius: float, delta: float) -> None:
        self.radius, self.delta, self._problem = radius, delta, problem
        self.cone = Cone((*problem.cone.sizes, -2), problem.C.device, merged=True)
        order, count, scales = self.cone.order, problem.b.shape[-1], problem.row_scales[0, 0]
        self.independent = None if independent is None else torch.cat([independent, independent.new_ones(1, 1, 1)], -1)
        self._places = self.cone.places[:-2]
        new_places = self._places.new_zeros(problem.cone.width).index_copy_(0, problem.cone.places, self._places)
        constraint, place, value = problem.A.entries(0)
        b, rows = problem.b[0, 0] * scales / radius, torch.arange(count, device=scales.device)
        diagonal = torch.arange(order - 1, device=scales.device) * (order + 1)
        # The constraints themselves, the artificial variable's column, and the bound on the trace.
        triples = [
            (constraint, new_places[place], value * scales[constraint]),
            (rows, torch.full_like(rows, order**2 - 1), b - problem.A.apply(problem.identity)[0, 0] * scales),
            (torch.full_like(diagonal, count), diagonal, b.new_ones(order - 1)),
        ]
        constraint, place, value = (torch.cat(column) for column in zip(*triples, strict=True))
        entries = coo(torch.stack([constraint, place]), value, (count + 1, order**2))
        self.A = SparseConstraints(
            self.cone, Entries(entries.indices()[0], entries.indices()[1], entries.values()), count + 1
        )
        self.lazy = LazySlack(self.A, count + 1, order)
        self.b = torch.cat([b, b.new_full((1,), order - 1)])
        C = b.new_zeros(order**2).index_copy_(0, self._places, problem.C[0, 0, problem.cone.places]).view(order, order)
        self.weight = delta / (float(torch.linalg.eigvalsh(C).abs().max()) or 1.0)
        self.C = C * self.weight
        self.C[-1, -1] = -1

    def combine(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y.view(1, 1, -1)).view_as(self.C)

    def inverse_factor(self, slack: Tensor) -> Tensor | None:
        """None if the matrix is not positive definite."""
        (factor,), outside = self.cone.inverse_factors(slack.flatten())
        return None if outside else factor[0]

    def original(self, X: Tensor, y: Tensor, S: Tensor) -> Point:
        X, S = (self._problem.cone.pack(matrix.reshape(1, 1, -1)[..., self._places]) for matrix in (X, S))
        return Point(X * self.radius, y[:-1] * self._problem.row_scales / self.weight, S / self.weight)


class Path(NamedTuple):
    """The progress on one embedding."""

    radius: float
    delta: float
    y: Tensor
    slack: Tensor
    inverse_factor: Tensor
    approximation: Approximation
    eta: float = 1.0
    uncentred: int = 0
    """Steps since eta last grew."""
    trace_bound_binds: bool = False
    artificial_is_used: bool = False


class BarrierState(NamedTuple):
    path: Path
    best: Point
    certificate: Certificate
    ranks: tuple[int, ...] = ()
    attempts: int = 1
    stalled: bool = False


class Barrier:
    def __init__(self, problem: Problem, independent: Tensor | None, tol: float) -> None:
        self._problem, self._kept, self._tol = problem, independent, tol
        self._embedding: Embedding | None = None

    def start(self) -> BarrierState:
        problem = self._problem
        point = Point(problem.identity * problem.primal_unit, torch.zeros_like(problem.b), problem.identity)
        path = self._begin(_FIRST_RADIUS * float(problem.primal_unit), _FIRST_DELTA)
        return BarrierState(path, point, problem.certify(point))

    def step(self, state: BarrierState, budget: Budget) -> BarrierState:
        path, embedding = state.path, self._embed(state.path.radius, state.path.delta)
        inverse = path.inverse_factor.T @ path.inverse_factor
        traces = embedding.A.apply(inverse.view(1, 1, -1))
        system = NewtonSystem(path.approximation.hessian[None], embedding.independent)
        gradient = path.eta * embedding.b - traces
        squared_decrement = (gradient * system.solve(gradient)).sum()
        if squared_decrement < _CENTRED**2:
            state, wrong_embedding = self._recover_primal(state, embedding, inverse, gradient)
            if wrong_embedding:
                return self._retry(state)
            path = state.path._replace(eta=path.eta * _GROWTH, uncentred=0)
        dy = -system.solve(path.eta * embedding.b - traces)[0, 0]
        change = (path.inverse_factor @ embedding.combine(dy) @ path.inverse_factor.T).nan_to_num_(0, 0, 0)
        step_length = _line_search(path.eta * embedding.b @ dy, torch.linalg.eigvalsh(change))
        y = path.y + step_length * dy
        slack = embedding.combine(y) - embedding.C
        inverse_factor = embedding.inverse_factor(slack)
        if inverse_factor is None or path.uncentred == _STEPS_TO_CENTRE:
            return self._retry(state)
        approximation = embedding.lazy.update(path.approximation, slack, inverse_factor)
        path = path._replace(
            y=y, slack=slack, inverse_factor=inverse_factor, approximation=approximation, uncentred=path.uncentred + 1
        )
        return state._replace(path=path, ranks=(*state.ranks, approximation.rank))

    def measure(self, state: BarrierState) -> Measure:
        certificate = state.certificate
        ended = certificate.rays.any(1) | state.stalled
        return Measure(
            certificate.objective, certificate.error.masked_fill(ended, torch.nan), certificate.bound(self._tol)
        )

    def _embed(self, radius: float, delta: float) -> Embedding:
        if self._embedding is None or (self._embedding.radius, self._embedding.delta) != (radius, delta):
            self._embedding = Embedding(self._problem, self._kept, radius, delta)
        return self._embedding

    def _begin(self, radius: float, delta: float) -> Path:
        embedding = self._embed(radius, delta)
        y = torch.zeros_like(embedding.b)
        y[-1] = 1
        slack = embedding.combine(y) - embedding.C
        (factors,), _ = embedding.cone.inverse_factors(slack.flatten())
        inverse_factor = factors[0]
        return Path(radius, delta, y, slack, inverse_factor, embedding.lazy.exact(slack, inverse_factor))

    def _recover_primal(
        self, state: BarrierState, embedding: Embedding, inverse: Tensor, gradient: Tensor
    ) -> tuple[BarrierState, bool]:
        """Recovers X at a centred y. Also says whether this embedding has turned out to be another problem."""
        path = state.path
        # Only the exact Hessian's step makes X satisfy the equations.
        dy = -NewtonSystem(embedding.lazy.hessian(inverse)[None], embedding.independent).solve(gradient)
        X = (inverse - inverse @ embedding.combine(dy) @ inverse) / path.eta
        X = (X + X.T) / 2
        if embedding.inverse_factor(X) is None:
            return state, False
        point = embedding.original(X, path.y, path.slack)
        certificate = self._problem.certify(point)
        # Of a variable and its dual slack, the smaller is the one on its way to zero.
        trace_has_slack, artificial_is_used = (X.diagonal()[-2:] > path.slack.diagonal()[-2:]).tolist()
        state = state._replace(
            path=path._replace(trace_bound_binds=not trace_has_slack, artificial_is_used=artificial_is_used)
        )
        if certificate.error < state.certificate.error or certificate.rays.any():
            state = state._replace(best=point, certificate=certificate)
        size = certificate.objective.abs() + self._problem.primal_unit * self._problem.dual_unit
        residual = min(self._tol**0.5, float(certificate.error))
        return state, bool(certificate.complementarity / size < _WRONG_EMBEDDING * residual)

    def _retry(self, state: BarrierState) -> BarrierState:
        """Begins again on an embedding with a larger R or a smaller delta."""
        path = state.path
        radius, delta = path.radius, path.delta
        if path.trace_bound_binds and (not path.artificial_is_used or delta < 2 * _LEAST_DELTA):
            radius *= _RADIUS_GROWTH
        else:
            # With the artificial variable in use, a bound that binds may be the cause or only an effect.
            radius *= _CAUTIOUS_RADIUS_GROWTH if path.trace_bound_binds else 1
            delta /= _DELTA_FALL
        if state.certificate.error <= self._tol:
            return state
        if state.attempts == _ATTEMPTS or delta < _LEAST_DELTA / 2:
            return state._replace(stalled=True)
        return state._replace(path=self._begin(radius, delta), attempts=state.attempts + 1)


def _line_search(slope: Tensor, changes: Tensor) -> Tensor:
    """Minimises slope * a - sum log(1 + a * changes) by bisection, short of the boundary."""
    low, high = torch.zeros_like(slope), _FRACTION_TO_BOUNDARY / (-changes[0]).clamp(min=_LEAST_DECREASE)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        falling = slope < (changes / (1 + middle * changes)).sum()
        low, high = middle.where(falling, low), high.where(falling, middle)
    return low
