"""A domain as a linear program sees it, and the checks that no solver is trusted with: feasibility and the bound."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, check_batch_memory, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.cutting.domain import Domain
from torchopt_lab.cutting.region import Region
from torchopt_lab.linear.scaling import row_units, variable_units
from torchopt_lab.mip.highs_model import Constraints, KeptModels

_FEASIBILITY = 1e-9
"""How far a row may be broken, as a share of the size of its terms and of its unit."""
_ROUNDING = 1e-13
"""The error of a dual, as a share of the largest."""
_NEGLIGIBLE = 1e-3
"""Of the smallest cost."""


class Packing(NamedTuple):
    """The constraint of a plain knapsack."""

    weights: list[int]
    capacity: int


class Program:
    """The scaled constraints, with the solver's models of them. A scaled point times `units` is the user's."""

    def __init__(self, domain: Domain) -> None:
        from scipy import sparse

        if not isinstance(domain, Domain):
            raise InputError(f"domain must be a torchopt_lab.cutting.Domain, not a {type(domain).__name__}.")
        if domain.constraints is not None:
            raise InputError(
                "LinearProgram takes only linear constraints, but the domain has a function as `constraints`. "
                "Write them as A_ub and b_ub, or use CuttingPlanes."
            )
        region = Region.of(domain)
        self.region = region
        self.size, self.integer, self.declared = region.size, region.integer, region.declared
        rows = sparse.vstack([sparse.csr_array(region.at_most[0]), sparse.csr_array(region.equal[0])], format="csr")
        rows.sum_duplicates()
        rows.eliminate_zeros()
        limits, bounds = np.append(region.at_most[1], region.equal[1]), np.stack([region.lower, region.upper])
        self.packing = _packing(region, rows, limits)
        self.units = variable_units(rows, limits, bounds, self.integer)
        rows.data = rows.data * self.units[rows.indices]
        self.row_units = row_units(rows, limits)
        rows.data /= self.row_units.repeat(np.diff(rows.indptr))
        limits, (lower, upper) = limits / self.row_units, bounds / self.units
        floors = np.where(np.arange(len(limits)) < len(region.at_most[1]), -np.inf, limits)
        self.constraints, self._sizes = Constraints(rows, floors, limits, lower, upper, self.integer), abs(rows)
        self._columns, self._column_sizes = rows.T, self._sizes.sum(0)
        self.models = KeptModels(self.constraints)

    def checked(self, points: np.ndarray) -> np.ndarray:
        """The (batch, size) points, rounded and within the bounds. One that then breaks a row becomes NaN."""
        rows, floors, limits, lower, upper, integer = self.constraints
        points = np.concatenate([points[:, :integer].round(), points[:, integer:]], 1).clip(lower, upper) + 0.0
        totals, allowance = (rows @ points.T).T, _FEASIBILITY * ((self._sizes @ np.abs(points).T).T + 1)
        holds = ((totals <= limits + allowance) & (totals >= floors - allowance)).all(1)
        return np.where(holds[:, None], points, np.nan)

    def with_indicators(self, costs: Tensor) -> Tensor:
        """Zeros stand for the variables that a cardinality adds to the user's."""
        if len(self.declared) == self.size:
            return costs
        return costs.new_zeros(len(costs), self.size).index_copy_(
            1, torch.from_numpy(self.declared).to(costs.device), costs
        )

    def signed(self, duals: np.ndarray) -> np.ndarray:
        """No dual of an inequality may be positive."""
        return np.where(self.constraints.floors == -np.inf, duals.clip(max=0), duals)

    def dual_bounds(self, costs: np.ndarray, duals: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The least value of the Lagrangian within the bounds, which for any signed duals is below the optimum."""
        _, _, limits, lower, upper, _ = self.constraints
        reduced = costs - (self._columns @ duals.T).T
        # Along an endless variable only a slope of exactly zero gives a bound, and rounding never leaves one.
        noise = _ROUNDING * np.abs(duals).max(1, initial=0, keepdims=True) * self._column_sizes
        ends = np.where(np.abs(reduced) <= noise, np.nan_to_num(points), np.where(reduced > 0, lower, upper))
        return duals @ limits + (reduced * ends).sum(1)


def _packing(region: Region, rows: Any, limits: np.ndarray) -> Packing | None:
    binary = region.integer == region.size and (region.lower == 0).all() and (region.upper == 1).all()
    if not (binary and len(limits) == len(region.at_most[1]) == 1 and limits[0] >= 0):
        return None
    weights = np.ones(1) @ rows
    if (weights < 0).any() or (weights % 1).any():
        return None
    whole = [int(weight) for weight in weights]
    divisor = math.gcd(*whole) or 1
    return Packing([weight // divisor for weight in whole], min(int(limits[0]), sum(whole)) // divisor)


def read_costs(costs: TensorLike, program: Program) -> tuple[Tensor, torch.Size]:
    """With one batch dimension, and the shape that it stands for."""
    costs = checks.unrounded("costs", costs)
    shape = batch_shape(costs=(costs, 1))
    if costs.shape[-1] != len(program.declared):
        raise InputError(
            f"costs must end in one entry for each of the {len(program.declared)} variables, the integer ones first, "
            f"but its shape is {tuple(costs.shape)}."
        )
    # About ten float64 arrays over the variables, and five over the rows.
    check_batch_memory(shape, [(costs, 1)], 80 * program.size + 40 * len(program.row_units))
    return flat_batch(checks.real_tensor("costs", costs), shape, 1), shape


def negligible_value(costs: Tensor) -> Tensor:
    """What the gap is relative to at least. The optimum may be zero, and no gap can be relative to that."""
    return _NEGLIGIBLE * costs.abs().masked_fill(costs == 0, torch.inf).amin(-1).nan_to_num(posinf=0.0)


def relative_gaps(excess: Tensor, values: Tensor, negligible: Tensor) -> Tensor:
    """`excess` is how much better than each value its bound is."""
    return torch.where(excess <= 0, 0.0, excess / values.abs().maximum(negligible))
