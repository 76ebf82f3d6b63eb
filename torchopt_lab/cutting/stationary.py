"""The optimality conditions in theta with z fixed: for a last Newton step, and for the implicit gradient."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.cutting.constraints import constraint_cuts_at, constraint_values
from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.domain import Domain, Region
from torchopt_lab.cutting.effort import dense_seconds
from torchopt_lab.cutting.loss import LossOracle, slope

_TIGHT = 100.0
"""A constraint is active within this many times its rounding allowance."""
_NEWTON_STEPS = 3
"""From half of the digits, quadratic convergence needs no more."""
_DEPENDENT, _FLAT = 1e-10, 1e-11
"""Singular values of the unit normals, and eigenvalues of the unit-diagonal Hessian, that count as zero."""
_CONVERGED, _VALUE_ROUNDING = 1e-13, 1e-9
"""A relative residual that is only rounding, and a rise of the objective that is."""


def free_columns(region: Region, point: np.ndarray) -> np.ndarray:
    """The continuous variables that this z leaves room to move. Links often pin most of them."""
    lower, upper = region.bounds_given_z(point)
    return np.flatnonzero(lower < upper)


def refinement_seconds(region: Region, point: np.ndarray, pass_seconds: float) -> float:
    """A generous estimate for `Conditions(...).refined()`, which cannot be stopped, from one pass over the data."""
    free = free_columns(region, point)
    constraints = len(free) + int(region.rows[:, free].any(1).sum())
    # Each row of the Hessian is a backward pass through a backward pass.
    passes = 2 * len(free) + _NEWTON_STEPS + 1
    return passes * pass_seconds + dense_seconds(len(free), constraints)


class Conditions:
    """The conditions on the `free_columns` at one point, with the active constraints held as equalities."""

    def __init__(self, oracle: LossOracle, domain: Domain, point: np.ndarray) -> None:
        self.oracle, self.domain, self.region = oracle, domain, Region.of(domain)
        self.free = free_columns(self.region, point)
        self.linear = self._linear()
        every = self._constraints(point)
        tight = every.values >= -_TIGHT * self.region.allowance(point[None], every.slopes)[0]
        self.active = np.flatnonzero(tight & every.slopes[:, self.free].any(1))
        self._move(point)
        weights = np.zeros(len(tight))
        weights[self.active] = self.multipliers
        self.hessian = self._hessian(weights[len(self.linear[1]) :])
        self._factorise()

    def _linear(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds and linear constraints that hold a free variable, as rows and limits."""
        region, free = self.region, self.free
        identity, used = 1.0 * (free[:, None] == np.arange(region.size)), region.rows[:, free].any(1)
        limits = np.concatenate([region.upper[free], -region.lower[free], region.limits[used]])
        return np.concatenate([identity, -identity, region.rows[used]]), limits

    def _constraints(self, point: np.ndarray) -> Cuts:
        """Bounds, linear constraints and convex ones, in that order, each as a tangent that must be at most zero."""
        slopes, limits = self.linear
        linear = Cuts(np.broadcast_to(point, slopes.shape), slopes @ point - limits, slopes)
        return linear.join(constraint_cuts_at(self.domain, point, self.oracle.device))

    def _move(self, point: np.ndarray) -> None:
        from scipy.optimize import nnls

        values, slopes = self.oracle(self._tensor(point)[None], None)
        self.point, self.value, self.gradient = point, values.item(), slopes[0].cpu().numpy()[self.free]
        held = self._constraints(point).take(self.active)
        self.excess, self.normals = held.values, held.slopes[:, self.free]
        solvable = len(self.active) and np.isfinite(self.gradient).all()
        self.multipliers = nnls(self.normals.T, -self.gradient)[0] if solvable else np.zeros(len(self.active))
        self.residual = self.gradient + self.multipliers @ self.normals

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.copy()).to(self.oracle.device)

    def _hessian(self, constraint_multipliers: np.ndarray) -> np.ndarray:
        """Of the Lagrangian."""
        loss, count, free = self.oracle.loss, len(self.free), self._tensor(self.free)

        def curvature(function: Callable[..., Tensor], *rows: Tensor) -> Tensor:
            with torch.enable_grad():
                leaf = self._tensor(self.point).requires_grad_()
                first = slope(function(leaf, *rows), leaf, create_graph=True)
                return torch.stack([slope(entry, leaf)[free] for entry in first[free]])

        def rest(point: Tensor) -> Tensor:
            return loss.regularization(point) + constraint_values(self.domain, point) @ self._tensor(
                constraint_multipliers
            )

        of_rows = self.oracle.rows.mean(
            lambda *rows: curvature(loss.row_total, *rows), (count, count), self.oracle.chunk, None
        )
        return np.nan_to_num((of_rows + curvature(rest)).cpu().numpy(), posinf=0.0, neginf=0.0)

    def _factorise(self) -> None:
        """Pseudo-inverses, so that dependent constraints and flat directions leave everything finite."""
        diagonal = self.hessian.diagonal()
        units = np.where(diagonal > 0, diagonal, diagonal.max() if diagonal.max() > 0 else 1.0) ** -0.5
        normals = self.normals * units
        norms = np.linalg.norm(normals, axis=1)
        across = np.linalg.pinv(normals / norms[:, None], _DEPENDENT) / norms
        along = np.eye(len(units)) - across @ normals
        values, vectors = np.linalg.eigh(along @ (units[:, None] * self.hessian * units) @ along)
        kept = units[:, None] * vectors[:, values > _FLAT]
        self.inverse, self.across = kept / values[values > _FLAT] @ kept.T, units[:, None] * across

    @property
    def error(self) -> float:
        """The largest residual, against the size of the terms that cancel in it."""
        curved = np.abs(self.hessian)
        sizes = curved @ np.abs(self.point[self.free]) + np.sqrt(curved.diagonal() * abs(self.value))
        sizes += np.abs(self.gradient) + self.multipliers @ np.abs(self.normals)
        return float((np.abs(self.residual) / np.where(sizes > 0, sizes, 1.0)).max())

    def refined(self) -> tuple[np.ndarray, float]:
        """The point after Newton steps, and its value. A step that does not help is not taken."""
        region, best = self.region, (self.point, self.value)
        for _ in range(_NEWTON_STEPS):
            onto = -self.across @ self.excess
            point, error = self.point.copy(), self.error
            point[self.free] += onto - self.inverse @ (self.residual + self.hessian @ onto)
            self._move(point.clip(*region.bounds_given_z(point)))
            every = self._constraints(self.point)
            feasible = (every.values <= region.allowance(self.point[None], every.slopes)[0]).all()
            if not (
                feasible
                and self.value <= best[1] + _VALUE_ROUNDING * abs(best[1])
                and self.error <= max(error, _CONVERGED)
            ):
                break
            best = self.point, self.value
            if self.error < _CONVERGED:
                break
        return best
