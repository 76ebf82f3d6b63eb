"""Sparse logistic regression in standardised coordinates:

    f(S) = min sum_i s_i log(1 + exp(-z_i.w)) + sum_j penalty_j w_j^2

over w that is zero outside S and the intercept. Here z_i is a row of X, standardised, times its label -1 or +1.
Column p is the intercept's, and column p + 1, of zeros, pads lists of columns.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.rows import Rows
from torchopt_lab.subset import moments
from torchopt_lab.subset.least_squares import NotFinite
from torchopt_lab.subset.problem import NEGLIGIBLE, Problem
from torchopt_lab.subset.sparse import SparseGram, SparseRows
from torchopt_lab.subset.sums import is_constant

_DENSE_CELLS = 2**24
"""A sparse X with no more cells than this is held dense: 128 MB."""
_PRODUCT_CELLS = 2**25
"""Likewise the products of all pairs of columns."""
_CHUNK_CELLS = 2**18
_FIRM_RIDGE = 1e-8
_LEAST_CURVATURE = 1e-6
"""A row that is badly wrong has none, and its working response would overflow."""


class Design:
    """This process's rows of X, y in {0, 1} and optionally their weights, in memory."""

    def __init__(self, rows: Rows, width: int, ridge: float, *, intercept: bool) -> None:
        X, self.rows, self.width, self.ridge, self.intercept = rows.tensors[0], rows, width, ridge, intercept
        self.reduce, self.device, self.count = rows.reduce, rows.device, rows.own
        self.signs, given = 2 * rows.tensors[1].double() - 1, rows.tensors[2:]
        self.weights = given[0].double() if given else torch.ones_like(self.signs)
        self.is_weighted, self.total = bool(given), self.reduce(self.weights.sum()).item()
        self._table, self._sparse = None, None
        if X.is_sparse and rows.own * width > _DENSE_CELLS:
            self._sparse = SparseGram(X, self.signs, torch.ones_like(self.signs), centered=intercept)
            means, squares = self._sparse.means[:width], self._sparse.diagonal()[0, :width] * (self.total / rows.own)
        else:
            checks.check_memory(f"X of {rows.own:,} x {width:,}", 16 * rows.own * width, "Use fewer rows or columns.")
            self._table = table = self.signs.new_empty(width + 2, rows.own)
            for start in range(0, rows.own, height := max(_CHUNK_CELLS // width, 1)):
                table[:width, start : start + height] = rows.read(slice(start, start + height))[0].T
            means = table.new_zeros(width)
            # The second pass takes out the drift of a long sum.
            for _ in range(2 * intercept):
                rest = self.reduce(table[:width] @ self.weights) / self.total
                table[:width] -= rest[:, None]
                means += rest
            weighted = table[:width] * self.weights.sqrt() if given else table[:width]
            squares = self.reduce(torch.linalg.vector_norm(weighted, dim=1).square())
        if not squares.isfinite().all():
            raise NotFinite("X is too large: its squares overflow float64. Rescale it.")
        varies = ~is_constant(squares, means, means.new_tensor(self.total))
        self.means, self.scales = means, torch.where(varies, (self.total / squares).sqrt(), 0.0)
        others = means.new_tensor([float(not intercept), 1.0])
        self.penalty = torch.cat([torch.where(varies, ridge * self.scales.square(), 1.0), others])
        if self._table is not None:
            table[width], table[width + 1] = float(intercept), 0.0
            table[:width] *= self.scales[:, None]
            table *= self.signs
        self.rough_dtype = torch.float32 if self.penalty[:width].min() > _FIRM_RIDGE * self.total else torch.float64
        """For the first Hessians of a fit. Their rounding weakens a bound, by more under a weaker ridge."""
        share = self.reduce(self.weights @ (self.signs > 0).double()).item() / self.total
        self.base_odds = math.log(share / (1 - share)) if intercept and 0 < share < 1 else 0.0
        """The intercept of no columns, from which fits start."""
        self.null_loss = self.total * math.log(2)
        self.negligible = NEGLIGIBLE * self.null_loss

    @property
    def is_dense(self) -> bool:
        return self._table is not None

    def columns(self, index: Tensor) -> Tensor:
        """(m, rows), for sorted columns without repeats."""
        if self._table is not None:
            return self._table if len(index) == len(self._table) else self._table.index_select(0, index)
        assert self._sparse is not None
        scales = torch.nn.functional.pad(self.scales, (0, 2))[index, None]
        columns = self._sparse.dense(index).T * scales + (index == self.width)[:, None] * self.intercept
        return (columns * self.signs).contiguous()

    def overlaps(self, shares: Tensor) -> Tensor:
        """Z' `shares` on the p columns of X, over all processes."""
        if self._table is not None:
            return self.reduce(self._table[: self.width] @ shares)
        assert self._sparse is not None
        return self._sparse.transposed_times((shares * self.signs)[:, None])[: self.width, 0] * self.scales

    @cached_property
    def products(self) -> tuple[Tensor, Tensor] | None:
        """Those of each pair of columns in `rough_dtype`, if they fit, and each pair's place among them."""
        size = self.width + 2
        if self._table is None or self.rows.total * size**2 // 2 > _PRODUCT_CELLS:
            return None
        table, places = self._table.to(self.rough_dtype), torch.arange(size, device=self.device)
        products = table.new_empty(size * (size + 1) // 2, self.count)
        for column, own in enumerate(products.split(list(range(1, size + 1)))):
            torch.mul(table[: column + 1], table[column], out=own)
        later, earlier = places.maximum(places[:, None]), places.minimum(places[:, None])
        return products, later * (later + 1) // 2 + earlier

    def quadratic(self, index: Tensor, weights: Tensor) -> Problem:
        """The least-squares problem that a Newton step from these weights solves, in X's own units."""
        margins = weights @ self.columns(index)
        wrong = margins.neg().sigmoid()
        curvature = (wrong * (1 - wrong)).clamp(min=_LEAST_CURVATURE)
        response, shares = self.signs * (margins + wrong / curvature), self.weights * curvature / 2
        X, processes = self.rows.tensors[0], self.rows.processes
        rows = (SparseRows if X.is_sparse else Rows)([X, response, shares], processes, self.rows.first)
        return moments.Moments.of(rows, self.width, centered=self.intercept).problem(self.ridge, check=False)

    def in_original_units(self, support: Tensor, weights: Tensor) -> LinearModel:
        """From the weights of `support` and then of the intercept."""
        weight = weights[:-1] * self.scales[support]
        return LinearModel(weight, weights[-1] - weight @ self.means[support])

    def balanced(self, shares: Tensor) -> Tensor:
        """Dual points (B, rows), with the heavier class lowered so that the intercept's condition holds."""
        if not self.intercept:
            return shares
        of_each = self.reduce(shares @ self._classes.T)
        factors = (of_each.amin(1, keepdim=True) / of_each).nan_to_num_(0.0)
        return shares.mul_(factors @ self._is_in_class)

    @cached_property
    def _is_in_class(self) -> Tensor:
        return torch.stack([self.signs < 0, self.signs > 0]).double()

    @cached_property
    def _classes(self) -> Tensor:
        return self._is_in_class * self.weights
