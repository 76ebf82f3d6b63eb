"""Sparse regression: its settings, the one fit that the layer and the trainer share, and batches and paths of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.inputs import as_vector, read_examples, read_start
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Result
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.types import TensorLike
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.subset.least_squares import NotFinite, Regression
from torchopt_lab.subset.moments import check_size
from torchopt_lab.subset.published import SubsetOracle
from torchopt_lab.subset.rules import Columns, Rules
from torchopt_lab.subset.selection import CutSelector, Selector, TreeSelector

METHODS = {"tree": "exact", "strong": "hybrid", "exact": "exact", "stochastic": "stochastic"}
"""Each method's name in the cutting-plane engine. The tree uses the engine only to meet linear constraints."""
_RESIDUAL_VECTORS = 4
"""Besides the chosen columns, recomputing the objective holds about this many numbers for each row."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SubsetResult(Result[LinearModel]):
    """The result of a sparse regression.

    Attributes:
        support: The chosen columns in increasing order. In a batch, shorter lists end in -1.
    """

    support: Tensor


@dataclass
class Settings:
    """The checked arguments of `SparseRegression`, less the ridge, which may be learned, and the limits."""

    k: int
    fit_intercept: bool = True
    method: str = "tree"
    include: Columns = ()
    exclude: Columns = ()
    sample_size: int | None = None
    backend: str = "cbc"
    seed: int = 0
    linear: Mapping[str, TensorLike | None] = field(default_factory=dict)
    """`A_ub`, `b_ub`, `A_eq` and `b_eq`."""

    def __post_init__(self) -> None:
        self.k, self.fit_intercept = checks.whole_number("k", self.k, 0), bool(self.fit_intercept)
        checks.one_of("method", self.method, METHODS)
        if self.sample_size is not None and self.method != "stochastic":
            raise InputError(f"sample_size belongs to method='stochastic'; {self.method!r} uses all the rows.")
        self.engine = Method(METHODS[self.method], self.sample_size, self.backend, self.seed)

    def rules(self, width: int, device: torch.device, k: int | None = None) -> Rules:
        return Rules.of(self.k if k is None else k, width, device, self.include, self.exclude, **self.linear)

    def path_sizes(self) -> range:
        """From the columns forced in, up to k."""
        forced = len(set(checks.as_tensor("include", self.include).flatten().tolist()))
        return range(min(forced, self.k), self.k + 1)


def prepare(
    regression: Regression, rules: Rules, settings: Settings, budget: Budget, start: Tensor | None = None
) -> Prepared[SubsetResult]:
    """The search for one support, from the columns in `start` if given. Call it under `solving`."""
    rows, selector = regression.rows, _selector(regression, rules, settings, budget, start)

    def finish(run: Run[Any]) -> SubsetResult:
        with solving(rows.device):
            selection = selector.finish(run.state, budget)
        support = rules.forced[:0] if selection.support is None else selection.support
        model = regression.model(support)
        objective = regression.objective(model, support)
        if selection.support is None:
            # Zeros that stay in the graph, so that the other items of a batch keep their gradients.
            model, objective = LinearModel(model.weight * 0, model.bias * 0), objective.detach() + math.inf
        solution = LinearModel(*(tensor.to(regression.dtype) for tensor in model))
        certificate = selection.certificate(objective, regression.problem.negligible, budget.tol)
        return build_result(SubsetResult, budget, run.history, solution=solution, support=support, **certificate)

    return Prepared(selector, finish, budget, rows.device, rows.reduce)


def _selector(
    regression: Regression, rules: Rules, settings: Settings, budget: Budget, start: Tensor | None
) -> Selector[Any]:
    method, problem, processes = settings.method, regression.problem, regression.rows.processes
    if method == "tree":
        return TreeSelector(problem, rules, start, settings.engine, budget, processes)
    if method != "strong" and regression.ridge == 0:
        raise InputError(f"The cuts of method={method!r} divide by the ridge. Give a positive one, or use 'tree'.")
    n_rows = regression.rows.total if method == "stochastic" else None
    oracle = SubsetOracle(problem, strong=method == "strong", n_rows=n_rows, estimate=regression.estimate)
    return CutSelector(oracle, rules, start, settings.engine, processes)


def solve(
    X: TensorLike,
    y: TensorLike,
    sample_weight: TensorLike | None,
    ridge: float | Tensor,
    settings: Settings,
    sizes: Sequence[int],
    budget: Budget,
    warm_start: LinearModel | TensorLike | None = None,
) -> list[SubsetResult]:
    """The batch's result for each k in `sizes`, which increase."""

    def check_memory(X: Tensor, _: torch.Size) -> None:
        n_rows, width = X.shape[-2:]
        check_size(n_rows, width, min(settings.k, width) + _RESIDUAL_VECTORS)

    X, y, weights, shape = read_examples(X, y, sample_weight, check_size=check_memory, scan=False)
    width, device = X.shape[-1], X.device
    starts = None
    if warm_start is not None:
        given = warm_start.weight if isinstance(warm_start, LinearModel) else warm_start
        given = as_vector("warm_start", given, width, "column of X", device)
        # Several starts for one problem make a batch too.
        shape = batch_shape(X=(X, 2), y=(y, 1), sample_weight=(weights, 1), warm_start=(given, 1))
        starts = read_start(given, shape, width, "column of X", device)
    ridge = checks.penalty("ridge", ridge)
    if isinstance(ridge, Tensor):
        ridge = ridge.to(device, torch.float64)

    tensors = [
        flat_batch(X, shape, 2),
        *(flat_batch(vector, shape, 1) for vector in (y, weights) if vector is not None),
    ]
    items = list(zip(*(tensor.unbind() for tensor in tensors), strict=True))
    paths = _Paths(items, starts, ridge, settings, [settings.rules(width, device, k) for k in sizes])
    try:
        results = solve_in_turn(paths.solve, len(items) * len(sizes), budget)
    except NotFinite:
        checks.check_finite("X", X)
        raise
    return [_stacked(results[place :: len(sizes)], shape, budget) for place in range(len(sizes))]


class _Paths:
    """The solves of a batch, numbered item by item and, within an item, size by size."""

    def __init__(
        self,
        items: Sequence[Sequence[Tensor]],
        starts: Tensor | None,
        ridge: float | Tensor,
        settings: Settings,
        sizes: Sequence[Rules],
    ) -> None:
        self.items, self.starts, self.ridge, self.settings, self.sizes = items, starts, ridge, settings, sizes
        self.supports: dict[int, Tensor] = {}
        """What each solve found, if it found a feasible support."""
        self.latest: dict[int, Regression] = {}
        """Only one item's Gram matrix is kept, since a batch of them may not fit in memory."""

    def solve(self, index: int, budget: Budget) -> SubsetResult:
        item, place = divmod(index, len(self.sizes))
        X = self.items[item][0]
        with solving(X.device):
            if item not in self.latest:
                self.latest.clear()
                rows = Rows(self.items[item])
                self.latest[item] = Regression(rows, X.shape[1], self.ridge, intercept=self.settings.fit_intercept)
            prepared = prepare(self.latest[item], self.sizes[place], self.settings, budget, self._start(index))
        result = prepared.solve()
        if math.isfinite(result.objective.item()):
            self.supports[index] = result.support
        return result

    def _start(self, index: int) -> Tensor | None:
        """An earlier try's support; else that of the size before; else the user's."""
        item, place = divmod(index, len(self.sizes))
        if index in self.supports:
            return self.supports[index]
        if place > 0:
            return self.supports.get(index - 1)
        return None if self.starts is None else self.starts[item].nonzero()[:, 0]


def _stacked(items: Sequence[SubsetResult], shape: torch.Size, budget: Budget) -> SubsetResult:
    if not shape:
        return replace(items[0], seconds=budget.seconds, interrupted=budget.interrupted)
    longest = max(len(item.support) for item in items)

    def padded(item: SubsetResult) -> SubsetResult:
        missing = longest - len(item.support)
        return replace(item, support=torch.nn.functional.pad(item.support, (0, missing), value=-1)) if missing else item

    return unflatten(stack_results([padded(item) for item in items], budget), shape)
