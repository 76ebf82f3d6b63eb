"""The set that the variables range over."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.launches import HOST
from torchopt_lab.core.types import TensorLike
from torchopt_lab.cutting.constants import require_constant
from torchopt_lab.cutting.region import FEASIBILITY, Linear, Region

# The release's pickles look for `Region` here.
__all__ = ["FEASIBILITY", "Domain", "Region"]

_VARIABLE_BYTES = 100
"""The bounds of one variable, with their copies while they are read."""


class Domain:
    """Integer variables z and continuous variables theta, with their constraints.

    Writing x for z followed by theta, the constraints are `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and
    `constraints(z, theta) <= 0`. A domain is a constant: a tensor that requires a gradient is refused.

    Args:
        integer: How many integer variables there are.
        continuous: How many continuous ones.
        integer_bounds: Finite (lower, upper), each a number or one number for each variable. By default 0 and 1.
        continuous_bounds: Likewise, but they may be infinite, as they are by default.
        A_ub: Linear inequalities, with one column for each entry of x. A SciPy or torch sparse matrix stays sparse.
        b_ub: Their right-hand sides.
        A_eq: Linear equations, likewise. Some may follow from the others.
        b_eq: Their right-hand sides.
        constraints: A torch function of float64 z and theta whose every output is convex in the two together.
        cardinality: At most this many of the continuous variables are nonzero, or of the integer ones if there are no
            others. They need finite bounds, given or implied by one linear constraint.
        cardinality_of: The entries of x that `cardinality` counts instead, as indices.

    Raises:
        InputError: If there are no variables, the bounds or constraints do not match them, or one requires a gradient.
        NotImplementedError: If a bound or constraint carries a forward-mode tangent.

    Examples:
        >>> Domain(integer=3, A_ub=[[1, 1, 1]], b_ub=[2])
        Domain(integer=3, continuous=0)
    """

    def __init__(
        self,
        integer: int = 0,
        continuous: int = 0,
        *,
        integer_bounds: tuple[TensorLike | float, TensorLike | float] = (0, 1),
        continuous_bounds: tuple[TensorLike | float, TensorLike | float] = (-math.inf, math.inf),
        A_ub: TensorLike | None = None,
        b_ub: TensorLike | None = None,
        A_eq: TensorLike | None = None,
        b_eq: TensorLike | None = None,
        constraints: Callable[[Tensor, Tensor], Tensor] | None = None,
        cardinality: int | None = None,
        cardinality_of: Iterable[int] | None = None,
    ) -> None:
        self.integer = checks.whole_number("integer", integer, 0)
        self.continuous = checks.whole_number("continuous", continuous, 0)
        size = self.integer + self.continuous
        if size == 0:
            raise InputError("The domain has no variables. Give integer or continuous a count of at least 1.")
        checks.check_memory(f"A domain of {size:,} variables", size * _VARIABLE_BYTES, "Use fewer variables.", HOST)
        if constraints is not None and not callable(constraints):
            raise InputError(f"constraints must be a function of z and theta, not a {type(constraints).__name__}.")
        self.constraints = constraints
        whole = _bounds("integer_bounds", integer_bounds, self.integer)
        if not np.isfinite(whole).all():
            raise InputError("integer_bounds must be finite. Give the widest range that makes sense.")
        real = _bounds("continuous_bounds", continuous_bounds, self.continuous)
        self._region = Region(
            self.integer,
            np.concatenate([np.ceil(whole[0]), real[0]]),
            np.concatenate([np.floor(whole[1]), real[1]]),
            _linear("ub", A_ub, b_ub, size),
            _linear("eq", A_eq, b_eq, size),
        )
        if cardinality is not None:
            # It loads SciPy, which other domains can do without.
            from torchopt_lab.cutting.cardinality import with_cardinality

            most = checks.whole_number("cardinality", cardinality, 0)
            default = range(self.integer if self.continuous else 0, size)
            counted = _columns(default if cardinality_of is None else cardinality_of, size)
            self._region = with_cardinality(self._region, counted, most)
        elif cardinality_of is not None:
            raise InputError("cardinality_of says which variables cardinality counts. Give cardinality too.")

    def __repr__(self) -> str:
        return f"Domain(integer={self.integer}, continuous={self.continuous})"


def _columns(indices: Any, size: int) -> np.ndarray:
    listed = list(indices) if isinstance(indices, Iterable) and not hasattr(indices, "shape") else indices
    columns = checks.index_tensor("cardinality_of", listed, size)
    if columns.ndim != 1:
        raise InputError(f"cardinality_of must be a list of indices, such as range(10), not {indices!r}.")
    return np.unique(columns.cpu().numpy())


def _without_tensors(name: str, value: Any) -> Any:
    """With arrays for tensors, also in lists, where NumPy would read them past their derivatives."""
    if isinstance(value, list | tuple):
        return [part if isinstance(part, float | int) else _without_tensors(name, part) for part in value]
    if not isinstance(value, Tensor):
        return value
    require_constant(name, value)
    return checks.float64_tensor(name, value, finite=False).cpu().numpy()


def _array(name: str, value: Any) -> np.ndarray:
    value = _without_tensors(name, value)
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, not {value!r}.") from error
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN or None. Give numbers; math.inf stands for no bound.")
    return array


def _bounds(name: str, pair: Any, count: int) -> np.ndarray:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{name} must be a pair (lower, upper), not {pair!r}.")
    sides = [_array(name, side) for side in pair]
    if any(side.shape not in ((), (count,)) for side in sides):
        raise InputError(f"Each side of {name} must be one number or {count}, not {[side.shape for side in sides]}.")
    if (sides[0] == math.inf).any() or (sides[1] == -math.inf).any():
        raise InputError(f"{name} has an infinity on the wrong side. The order is (lower, upper).")
    return np.stack([np.broadcast_to(side, count) for side in sides])


def _matrix(name: str, value: Any) -> Any:
    """A NumPy array, or SciPy's CSR without repeated or zero entries if it is sparse."""
    in_torch = isinstance(value, Tensor)
    if not (value.layout != torch.strided if in_torch else hasattr(value, "tocoo")):
        return np.atleast_2d(_array(name, value))
    from scipy import sparse

    if in_torch:
        require_constant(name, value)
    # Whole numbers would otherwise be rounded to the default dtype.
    if in_torch and not value.is_complex():
        value = value.double()
    elif not in_torch and value.dtype.kind != "c":
        value = value.astype(np.float64)
    entries = checks.sparse_matrix(name, value).cpu()
    matrix = sparse.csr_array((entries.values().numpy(), tuple(entries.indices().numpy())), shape=entries.shape)
    matrix.eliminate_zeros()
    return matrix


def _linear(kind: str, matrix: Any, limits: Any, size: int) -> Linear:
    if matrix is None and limits is None:
        return np.empty((0, size)), np.empty(0)
    if matrix is None or limits is None:
        raise InputError(f"A_{kind} and b_{kind} go together. Give both or neither.")
    rows, sides = _matrix(f"A_{kind}", matrix), np.atleast_1d(_array(f"b_{kind}", limits))
    if sides.ndim != 1 or rows.shape != (len(sides), size):
        raise InputError(
            f"A_{kind} must have a row for each entry of b_{kind} and a column for each of the {size} variables, "
            f"but their shapes are {rows.shape} and {sides.shape}."
        )
    if not (np.isfinite(rows if isinstance(rows, np.ndarray) else rows.data).all() and np.isfinite(sides).all()):
        raise InputError(f"A_{kind} or b_{kind} holds inf. Leave that constraint out.")
    return rows, sides
