"""Sparse regression as a layer."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError, SolveError
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits, deferred_interrupt, run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.result import accept
from torchopt_lab.core.rows import Rows
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.modules.base import hold
from torchopt_lab.subset.moments import check_size
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.solve import METHODS, NotFinite, Regression, SubsetResult


class SparseRegression(Layer):
    """Minimises sum_i s_i (y_i - x_i.w - b)^2 + ridge |w|^2 over w with at most k nonzeros, and proves it.

    X is (..., n, p), and y and the sample weights s are (..., n); batch dimensions broadcast. The solution and
    `result.objective` are differentiable in X, y, s and `ridge` with the support held fixed, which is the true
    gradient except where two supports tie.

    Args:
        k: Any whole number from 0. The bias does not count.
        ridge: Zero or more; a scalar tensor can be learned. Columns are not standardised.
        method: `tree` (branch and bound), or cutting planes: `strong`, and the published `exact` and `stochastic`.
        include, exclude: Columns forced in, which count towards k, and columns forced out.
        A_ub, b_ub, A_eq, b_eq: Linear constraints on the 0/1 vector z of the support, as in `Domain`.
        sample_size: The rows in each cut of `stochastic`; by default 10 sqrt(n).
        backend: `cbc` or `highs`, for the cutting planes.
        tol: The relative gap that counts as proved.
        time_limit: Seconds for the whole call, batch or path.

    >>> X = torch.tensor([[1.0, 0.0, 2.0], [2.0, 1.0, 0.0], [3.0, 0.0, 1.0], [4.0, 1.0, 5.0]])
    >>> result = SparseRegression(k=1, ridge=0.0).solve(X, 3 * X[:, 2] + 1)
    >>> result.support, result.solution.weight
    (tensor([2]), tensor([0., 0., 3.]))
    """

    ridge: Tensor | float

    def __init__(
        self,
        k: int,
        ridge: float | Tensor = 1.0,
        fit_intercept: bool = True,
        *,
        method: str = "tree",
        include: Sequence[int] | Tensor = (),
        exclude: Sequence[int] | Tensor = (),
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        sample_size: int | None = None,
        backend: str = "cbc",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.k, self.fit_intercept = checks.whole_number("k", k, 0), bool(fit_intercept)
        self.method = checks.one_of("method", method, METHODS)
        if sample_size is not None and method != "stochastic":
            raise InputError(f"sample_size belongs to method='stochastic'; {method!r} uses all the rows.")
        self._engine, self._limits = (
            Method(METHODS[method], sample_size, backend, seed),
            Limits(tol, max_iter, time_limit),
        )
        self._rules = {"include": include, "exclude": exclude, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
        hold(self, "ridge", checks.penalty("ridge", ridge))

    def forward(self, X: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> LinearModel:
        result = self.solve(X, y, sample_weight)
        model = accept(result, "SparseRegression")
        if result.objective.isinf().any():
            raise SolveError("SparseRegression met its limit before any support that meets the constraints. Raise it.")
        return model

    def solve(
        self,
        X: Tensor,
        y: Tensor,
        sample_weight: Tensor | None = None,
        *,
        warm_start: LinearModel | Tensor | None = None,
    ) -> SubsetResult:
        """`warm_start` is an earlier solution, or weights (..., p) whose nonzeros are a support to start from."""
        return self._solve([self.k], X, y, sample_weight, warm_start)[0]

    def path(self, X: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> list[SubsetResult]:
        """The result for each size up to k: `path[j]` has at most j columns besides those in `include`.

        The rows are read once, and each size starts from the one before.
        """
        forced = len(set(checks.as_tensor("include", self._rules["include"]).flatten().tolist()))
        return self._solve(range(min(forced, self.k), self.k + 1), X, y, sample_weight, None)

    def extra_repr(self) -> str:
        return f"k={self.k}, method={self.method!r}"

    def _solve(
        self, sizes: Sequence[int], X: Tensor, y: Tensor, sample_weight: Tensor | None, warm_start: Any
    ) -> list[SubsetResult]:
        budget = Budget(self._limits)
        X, y, sample_weight, start = _checked(X, y, sample_weight, warm_start, self.k)
        shape = batch_shape(X=(X, 2), y=(y, 1), sample_weight=(sample_weight, 1), warm_start=(start, 1))
        width, count = X.shape[-1], shape.numel()
        rules = [Rules.of(k, width, X.device, **self._rules) for k in sizes]
        ridge = checks.penalty("ridge", self.ridge)
        ridge = (
            ridge.to(X.device, torch.float64) if isinstance(ridge, Tensor) else X.new_tensor(ridge, dtype=torch.float64)
        )
        parts = [
            [None] * count if tensor is None else flat_batch(tensor, shape, own).unbind()
            for tensor, own in ((X, 2), (y, 1), (sample_weight, 1), (start, 1))
        ]
        paths = []
        with deferred_interrupt(budget):
            for index, (own_X, own_y, weights, own_start) in enumerate(zip(*parts, strict=True)):
                left = (count - index) * len(rules)
                try:
                    paths.append(self._solve_item(own_X, own_y, weights, own_start, rules, ridge, budget, left))
                except NotFinite:
                    checks.check_finite("X", X)
                    raise
        dtype = torch.promote_types(X.dtype, y.dtype)
        return [_stacked(items, shape, dtype, budget) for items in zip(*paths, strict=True)]

    def _solve_item(
        self,
        X: Any,
        y: Any,
        sample_weight: Tensor | None,
        start: Tensor | None,
        sizes: list[Rules],
        ridge: Tensor,
        budget: Budget,
        solves_left: int,
    ) -> list[SubsetResult]:
        support, results = None if start is None else start.nonzero()[:, 0], []
        with solving(X.device):
            rows = Rows([tensor.detach() for tensor in (X, y, sample_weight) if tensor is not None])
            regression = Regression(rows, X.shape[1], ridge.item(), intercept=self.fit_intercept)
        for done, rules in enumerate(sizes):
            own = budget.share(1 / (solves_left - done))
            with solving(X.device):
                selector = regression.selector(self.method, self._engine, rules, support, own)
                outcome = run(selector, own)
                selection = selector.finish(outcome.state, own)
            support = selection.support
            chosen = rules.forced[:0] if support is None else support
            model, objective = regression.attach(chosen, X, y, sample_weight, ridge, working_dtype(X, y))
            if support is None:
                model, objective = LinearModel(*(part * 0 for part in model)), objective.detach() + math.inf
            results.append(
                SubsetResult(
                    solution=model,
                    **selection.judged(objective, regression.problem.negligible, budget.tol),
                    iterations=len(outcome.history),
                    seconds=own.seconds,
                    history=outcome.history,
                    support=chosen,
                )
            )
        return results


def _checked(
    X: Any, y: Any, sample_weight: Any, warm_start: Any, k: int
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    X = checks.real_tensor("X", X, finite=False)
    if X.ndim < 2 or 0 in X.shape[-2:]:
        raise InputError(f"X must have shape (..., n, p) with at least one row and column, not {tuple(X.shape)}.")
    # The objective is recomputed from the chosen columns and a few vectors.
    check_size(X.shape[-2], X.shape[-1], min(k, X.shape[-1]) + 4)
    start = warm_start.weight if isinstance(warm_start, LinearModel) else warm_start
    vectors = {}
    for name, vector, axis in (("y", y, -2), ("sample_weight", sample_weight, -2), ("warm_start", start, -1)):
        if vector is not None or name == "y":
            vectors[name] = vector = checks.real_tensor(name, vector, device=X.device)
            if vector.shape[-1:] != (X.shape[axis],):
                raise InputError(
                    f"{name} must have shape (..., {X.shape[axis]}) to match X {tuple(X.shape)}, "
                    f"not {tuple(vector.shape)}."
                )
    checks.same_device(X=X, **vectors)
    if sample_weight is not None and (vectors["sample_weight"] < 0).any():
        raise InputError("sample_weight must not be negative.")
    return X, vectors["y"], vectors.get("sample_weight"), vectors.get("warm_start")


def _stacked(items: Sequence[SubsetResult], shape: torch.Size, dtype: torch.dtype, budget: Budget) -> SubsetResult:
    def stack(parts: Sequence[Any], dtype: torch.dtype | None = None) -> Any:
        return None if parts[0] is None else torch.stack(list(parts)).view(shape + parts[0].shape).to(dtype)

    longest = max(len(item.support) for item in items)
    return replace(
        items[0],
        solution=LinearModel(*(stack(parts, dtype) for parts in zip(*(item.solution for item in items), strict=True))),
        **{name: stack([getattr(item, name) for item in items]) for name in ("objective", "bound", "gap", "status")},
        support=stack([nn.functional.pad(item.support, (0, longest - len(item.support)), value=-1) for item in items]),
        iterations=max(item.iterations for item in items),
        seconds=budget.seconds,
        history=items[0].history if len(items) == 1 else (),
        interrupted=budget.interrupted,
    )
