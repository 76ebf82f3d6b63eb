"""Two-sided completion: a sparse regression on the products of a row feature and a column feature.

The Gram matrix of the products factors into sums over each row's columns, so their design matrix is never formed.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.completion import kernel
from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.observed import Observed, pattern_of
from torchopt_lab.completion.pattern import Pattern
from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.launches import HOST
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.interpretable.gradient import two_sided_factors, two_sided_objective
from torchopt_lab.interpretable.result import FeatureResult
from torchopt_lab.linalg.small_systems import triangle
from torchopt_lab.subset.factor import regressions
from torchopt_lab.subset.moments import Moments
from torchopt_lab.subset.problem import DenseGram
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import TreeSelector

_MAX_PRODUCTS = 10_000
"""Their Gram matrix then takes 800 MB."""


def prepare(
    observed: Observed,
    row_features: Tensor,
    col_features: Tensor,
    k: int,
    ridge: float | Tensor,
    seed: int,
    budget: Budget,
    warm_start: Tensor | None,
    keep: Callable[[Tensor, Tensor], Tensor],
) -> Prepared[FeatureResult]:
    """Call it under `solving`. `finish` hands the pairs and their weights to `keep`, which returns them as stored."""
    pattern, device = pattern_of(observed), observed.values.device
    if not pattern.size:
        raise InputError("observed has no entries, so there is nothing to fit.")
    U, B, ridge = row_features.detach().double(), col_features.detach().double(), float(checks.penalty("ridge", ridge))
    moments = product_moments(pattern, observed.values.detach(), U, B)
    if not moments.gram.diagonal().isfinite().all():
        raise InputError("The values or the features are too large: their squares overflow. Rescale them.")
    problem = moments.problem(ridge)
    rules = Rules.of(k, problem.width, device)
    start = None if warm_start is None else _products(warm_start, U.shape[1], B.shape[1]).to(device)
    selector = TreeSelector(problem, rules, start, Method(seed=seed), budget)

    def finish(run: Run[Any]) -> FeatureResult:
        with solving(device):
            selection = selector.finish(run.state, budget)
            chosen = rules.filled(selection.support)
            fitted = regressions(problem.system(moments.gram, problem.with_target(chosen)[None]))
            pairs = torch.stack([chosen // B.shape[1], chosen % B.shape[1]], 1)
            weights = keep(pairs, fitted.weights[0, 0] * math.sqrt(len(U) * len(B)))
            factors = two_sided_factors(U, B, pairs, weights)
            objective = two_sided_objective(observed, factors, weights, ridge)
            parts = *factors, U.new_zeros(len(U)), B.new_zeros(len(B))
            return build_result(
                FeatureResult,
                budget,
                run.history,
                solution=Factors(*(part.to(working_dtype(observed.values)) for part in parts)),
                **selection.certificate(objective, problem.negligible, budget.tol),
                empty_rows=(pattern.row_counts == 0).nonzero()[:, 0],
                empty_cols=(pattern.col_counts == 0).nonzero()[:, 0],
                support=pairs,
                contributions=fitted.losses[0, 0],
                ridge=ridge,
            )

    return Prepared(selector, finish, budget, device)


def _products(pairs: Tensor, p: int, q: int) -> Tensor:
    """The numbers of a warm start's (row feature, column feature) pairs."""
    pairs = checks.as_tensor("warm_start", pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"warm_start must list pairs, as result.support does, not shape {tuple(pairs.shape)}.")
    first, second = (checks.index_tensor("warm_start", side, size) for side, size in zip(pairs.T, (p, q), strict=True))
    return (first.long() * q + second).unique()


def check_size(row_shape: Sequence[int], col_shape: Sequence[int]) -> None:
    """A fit holds the Gram matrix, the products of each column's features, and those of a block of rows."""
    (n_rows, p), (n_cols, q) = row_shape, col_shape
    if p * q > _MAX_PRODUCTS:
        raise InputError(f"The features make {p * q:,} products; the limit is {_MAX_PRODUCTS:,}. Leave some out.")
    height = min(n_rows, kernel.block_height(max(p, q, 1), HOST))
    size = 16 * (p * q) ** 2 + 8 * n_cols * q**2 + 8 * height * (p**2 + q**2) + 16 * n_rows * p
    checks.check_memory(f"Pairing {n_rows:,} x {p:,} with {n_cols:,} x {q:,} features", size, "Leave some out.")


def product_moments(pattern: Pattern, values: Tensor, row_features: Tensor, col_features: Tensor) -> Moments:
    """Product a * q + b joins row feature a and column feature b of q. The values count as divided by sqrt(nm)."""
    (n_rows, p), (n_cols, q), device = row_features.shape, col_features.shape, values.device
    table = kernel.packed_products(col_features).T.contiguous()
    packed, overlaps = table.new_zeros(p * (p + 1) // 2, table.shape[1]), table.new_zeros(p, q)
    total = table.new_zeros(())
    for rows, entries, block in kernel.system_blocks(pattern, max(p, q)):
        own = values[entries].double() / (n_rows * n_cols) ** 0.5
        packed.addmm_(kernel.packed_products(row_features[rows]), block.row_sums(table))
        overlaps.addmm_(row_features[rows].T, block.row_sums(col_features, own))
        total += own.square().sum()
    gram = table.new_zeros(p * q + 2, p * q + 2)
    for a, places in enumerate(triangle(p, device)[2].unbind()):
        gram[a * q : (a + 1) * q, :-2] = packed[places][:, triangle(q, device)[2]].transpose(0, 1).flatten(1)
    gram[-1, :-2] = gram[:-2, -1] = overlaps.flatten()
    gram[-1, -1] = total
    return Moments(gram.new_zeros(len(gram)), DenseGram(gram[..., None]), total.new_tensor(pattern.size), pattern.size)
