"""Many small least-squares problems at once: their Gram matrices on the way in, and their answers on the way out."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.autograd import stationary
from torchopt_lab.core.batch import flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.inputs import Examples, flat_matrices
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Status
from torchopt_lab.subset import batch_search, moments
from torchopt_lab.subset.batch_search import Choice, Grams
from torchopt_lab.subset.factor import coefficients
from torchopt_lab.subset.gradient import FixedSupport
from torchopt_lab.subset.problem import LEAST_RIDGE, NEGLIGIBLE, ROUNDING
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.sums import is_constant
from torchopt_lab.subset.swaps import LEAST_GAIN, SINGLE_STEPS

_ITEM_NUMBERS, _GRAM_NUMBERS, _BATCH_NUMBERS = 2**20, 2**25, 2**28
"""The most cells of an item's own X, of the Gram matrices, and of the whole batch's X or chosen columns."""
_WIDEST_SEARCHED = 256
_CLEARLY_INDEPENDENT = 1e-5
"""Under a negligible ridge, the least eigenvalue of the correlations that spares an item the search for dependence."""


def is_batchable(examples: Examples, settings: Settings, rules: Rules) -> bool:
    X, _, weights, shape = examples
    if shape.numel() == 1 or X.is_sparse or settings.shared_support or rules.linear:
        return False
    (n_rows, width), is_shared = X.shape[-2:], X.shape[:-2].numel() == 1 and (weights is None or weights.ndim == 1)
    own = 1 if is_shared else shape.numel()
    fits = own * width**2 <= _GRAM_NUMBERS and (is_shared or n_rows * width <= _ITEM_NUMBERS)
    chosen = min(rules.k * rules.groups.members.shape[1], width)
    if not fits or n_rows * max(own * width, shape.numel() * chosen) > _BATCH_NUMBERS:
        return False
    if settings.method == "swaps":
        return rules.groups.are_single and rules.k <= SINGLE_STEPS
    return settings.method == "tree" and width <= _WIDEST_SEARCHED


class Batch:
    """Items that share X and the weights share one Gram matrix. A ridge (B) needs an X for each item."""

    def __init__(self, examples: Examples, ridge: float | Tensor, *, intercept: bool) -> None:
        X, y, weights, shape = examples
        self.X, self.y, self.intercept = flat_matrices(X, shape), flat_batch(y, shape, 1), intercept
        self.weights = None if weights is None else flat_matrices(weights[..., None], shape)[..., 0]
        self.ridge, self.width = torch.as_tensor(ridge, dtype=torch.float64, device=X.device), X.shape[-1]
        self._ridges = self.ridge.detach()[..., None]
        with solving(X.device):
            if self.weights is not None and not (self.weights.sum(1) > 0).all():
                raise InputError("sample_weight is zero for every row. Give some row a positive weight.")
            columns, self.means = self._centered(self.X)
            targets, self.levels = (part[..., 0] for part in self._centered(self.y[..., None]))
            gram = torch.nn.functional.pad(columns.mT @ columns, (0, 1, 0, 1))
            overlaps = targets @ columns[0] if len(columns) == 1 else (targets[:, None] @ columns)[:, 0]
            self.squares, totals = gram.diagonal(0, 1, 2), targets.square().sum(1)
            if not (self.squares.isfinite().all() & totals.isfinite().all()):
                checks.check_finite("X", X)
                raise InputError("X or y is too large: its squares overflow float64. Rescale it.")
            raised = moments.raised_ridge(self.squares, self._ridges)
            raised[:, -1] = 1
            self.grams = Grams(gram, torch.nn.functional.pad(overlaps, (0, 1)), totals, raised)

    def choose(self, rules: Rules, method: str, budget: Budget, smaller: Choice | None) -> Choice:
        """`smaller` is the choice for the size before, on a path."""
        with solving(self.X.device):
            if method == "swaps":
                return batch_search.by_swaps(self.grams, rules, budget, smaller)
            choice = batch_search.by_search(self.grams, rules, budget)
            assert choice.bound is not None
            # As in `Problem.safe_bound`.
            weights = coefficients(self.grams.systems(choice.support)[None])[0]
            per_weight = moments.weight_allowance(self.squares, self.grams.ridge, self._ridges)
            of_weights = (per_weight.expand(len(weights), -1).gather(1, choice.support) * weights.square()).sum(1)
            margin = of_weights.nan_to_num(math.inf).maximum(self._allowance * self.grams.totals)
            support, bound = choice.support, (choice.bound - margin - ROUNDING * self.grams.totals).clamp(min=0)
            if rules.groups.are_single:
                # As for one problem, a column that adds nothing is not listed.
                effects = self.squares.expand(len(weights), -1).gather(1, support) * weights.square()
                is_idle = (effects <= LEAST_GAIN * self.grams.totals[:, None]) & ~torch.isin(support, rules.forced)
                support = support.masked_fill(is_idle, self.width).sort(1).values
            return Choice(support, bound, choice.status)

    def answer(self, choice: Choice, tol: float) -> dict[str, Any]:
        """The fields of a result, with their gradients."""
        support, width, count = choice.support, self.width, len(self.y)
        is_real, places = support < width, support.clamp(max=width - 1)
        with solving(self.X.device):
            systems = self.grams.systems(support)
            weight = coefficients(systems[None])[0]
            means = self.means.expand(count, -1).gather(1, places) * is_real
            bias = self.levels - (means * weight).sum(1)
        if len(self.X) == 1:
            columns = self.X[0].T.index_select(0, places.flatten()).unflatten(0, places.shape).mT
        else:
            columns = self.X.gather(2, places[:, None].expand(-1, self.X.shape[1], -1))
        columns, y = columns.double() * is_real[:, None], self.y.double()
        shares = y.new_ones(1, y.shape[1]) if self.weights is None else self.weights.double()
        if torch.is_grad_enabled() and any(own.requires_grad for own in (columns, y, shares, self.ridge)):
            given = systems[:, :-1, :-1], means if self.intercept else None
            weight, bias = FixedSupport.apply(columns, y, shares, self.ridge, weight, bias, *given)
        dtype = torch.promote_types(self.X.dtype, self.y.dtype)
        weight, bias = (own.to(torch.promote_types(dtype, torch.float32)) for own in (weight, bias))
        fixed = stationary(weight).double()
        residuals = y - (columns * fixed[:, None]).sum(2) - stationary(bias).double()[:, None]
        objective = (shares * residuals.square()).sum(1) + self.ridge * fixed.square().sum(1)
        dense = weight.new_zeros(count, width + 1).scatter(1, support, weight)[:, :-1]
        bound, gap, status = choice.bound, None, choice.status
        if bound is not None:
            bound, size = bound.minimum(objective.detach()), objective.detach().maximum(NEGLIGIBLE * self.grams.totals)
            gap = ((objective.detach() - bound) / size).where(bound < objective, 0.0)
            status = status.masked_fill(gap <= tol, int(Status.OPTIMAL))
        return {
            "solution": LinearModel(dense.to(dtype).contiguous(), bias.to(dtype)),
            "support": support.masked_fill(~is_real, -1)[:, : int(is_real.sum(1).max())],
            **{"objective": objective, "bound": bound, "gap": gap, "status": status},
        }

    def _centered(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """About its means, with each row scaled by the root of its weight; and those means."""
        table = table.double()
        weights = table.new_ones(1, table.shape[1]) if self.weights is None else self.weights.double()
        shares, means = (weights / weights.sum(1, keepdim=True))[..., None], torch.zeros_like(table[:, :1])
        # The second pass takes out the drift of a long sum.
        for _ in range(2 * self.intercept):
            rest = table.mean(1, keepdim=True) if self.weights is None else (shares * table).sum(1, keepdim=True)
            table, means = table - rest, means + rest
        table = table if self.weights is None else table * weights.sqrt()[..., None]
        if self.intercept:
            table *= ~is_constant(table.square().sum(1, keepdim=True), means, weights.sum(1)[:, None, None])
        return table, means[:, 0]

    @cached_property
    def _allowance(self) -> Tensor:
        """1 where columns may be nearly dependent, so that nothing is proved here."""
        is_suspect = moments.is_suspect(self.squares, self._ridges)
        if not is_suspect.any():
            return torch.zeros_like(self.squares[:, 0])
        scale = self.squares.where(self.squares > 0, 1.0).rsqrt()
        correlations = self.grams.gram * scale[:, None] * scale[..., None]
        correlations.diagonal(0, 1, 2).fill_(1 - _CLEARLY_INDEPENDENT)
        is_dependent = torch.linalg.cholesky_ex(correlations).info > 0
        return is_suspect * torch.where(is_dependent, 1.0, scale.new_tensor(LEAST_RIDGE / _CLEARLY_INDEPENDENT))
