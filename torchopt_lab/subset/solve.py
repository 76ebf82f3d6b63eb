"""Best subsets under any loss: the fit that a layer and its trainer share, and batches, paths and rankings of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch, flat_penalty, penalty_dims
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, unflatten
from torchopt_lab.core.in_turn import solve_in_turn, stack_results
from torchopt_lab.core.inputs import Examples, as_vector, read_examples, read_start
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Run, deferred_interrupt, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Record, Result
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.subset.batch import Batch, is_batchable
from torchopt_lab.subset.least_squares import FittedRows, NotFinite, Regression
from torchopt_lab.subset.moments import check_size
from torchopt_lab.subset.rules import Rules
from torchopt_lab.subset.selection import Selection
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.sparse import rows_of

_RESIDUAL_VECTORS = 4
"""Besides the chosen columns, recomputing the objective holds about this many numbers for each row."""
_MOST_RANKED = 10_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SubsetResult(Result[LinearModel]):
    """The result of a sparse regression, linear or logistic.

    Attributes:
        support: The chosen columns in increasing order. In a batch, shorter lists end in -1.
    """

    support: Tensor


def prepare(
    data: FittedRows, rules: Rules, settings: Settings, budget: Budget, start: Tensor | None = None
) -> Prepared[SubsetResult]:
    """The search for one support, from the columns in `start` if given. Call it under `solving`."""
    selector = data.selector(rules, settings, budget, None if start is None else rules.groups.of_column[start].unique())

    def finish(run: Run[Any]) -> SubsetResult:
        with solving(data.rows.device):
            selection = selector.finish(run.state, budget)
        return _result(data, selection, budget, run.history)

    return Prepared(selector, finish, budget, data.rows.device, data.rows.reduce)


def ranked(
    data: FittedRows, rules: Rules, settings: Settings, budget: Budget, wanted: int, start: Tensor | None = None
) -> list[SubsetResult]:
    """The best supports in order. Each bound holds for all supports but those before it."""
    with solving(data.rows.device):
        groups = None if start is None else rules.groups.of_column[start].unique()
        selector: Any = data.selector(rules, settings, budget, groups, wanted)
        ended = run(selector, budget)
        selections = selector.ranked(ended.state)
    return [_result(data, selection, budget, ended.history) for selection in selections]


def _result(data: FittedRows, selection: Selection, budget: Budget, history: Sequence[Record]) -> SubsetResult:
    support = (
        torch.zeros(0, dtype=torch.long, device=data.rows.device) if selection.support is None else selection.support
    )
    model = data.model(support)
    objective = data.objective(model, support)
    if selection.support is None:
        # Zeros that stay in the graph, so that the other items of a batch keep their gradients.
        model, objective = LinearModel(model.weight * 0, model.bias * 0), objective.detach() + math.inf
    solution = LinearModel(*(tensor.to(data.dtype) for tensor in model))
    certificate = selection.certificate(objective, data.negligible, budget.tol)
    return build_result(SubsetResult, budget, history, solution=solution, support=support, **certificate)


class Call:
    """A layer's checked inputs, with one batch dimension."""

    def __init__(
        self,
        X: MatrixLike,
        y: TensorLike,
        sample_weight: TensorLike | None,
        ridge: float | Tensor,
        settings: Settings,
        warm_start: LinearModel | TensorLike | None = None,
        kind: type[FittedRows] = Regression,
    ) -> None:
        self.settings, self.kind = settings, kind
        ridge = checks.penalty("ridge", ridge, per_item=True)
        self.X, self.y, self.weights, self.shape = _read(X, y, sample_weight, ridge, settings)
        self.width, self.device, self.starts = self.X.shape[-1], self.X.device, None
        self._own_dims = 1 + settings.shared_support
        if warm_start is not None:
            given = warm_start.weight if isinstance(warm_start, LinearModel) else warm_start
            given = as_vector("warm_start", given, self.width, "column of X", self.device)
            given = given.abs().sum(-2) if settings.shared_support and given.ndim > 1 else given
            # Several starts for one problem make a batch too.
            inputs = {"X": (self.X, 2), "y": (self.y, self._own_dims), "sample_weight": (self.weights, 1)}
            self.shape = batch_shape(**inputs, **penalty_dims(ridge=ridge), warm_start=(given, 1))
            self.starts = read_start(given, self.shape, self.width, "column of X", self.device)
        self.ridge = flat_penalty(ridge, self.shape, self.device)

    def solve(self, budget: Budget) -> SubsetResult:
        return self._solved([self.settings.rules(self.width, self.device)], budget)[0]

    def path(self, budget: Budget) -> list[SubsetResult]:
        return self._solved(self.settings.path_rules(self.width, self.device), budget)

    def best(self, wanted: int, budget: Budget) -> list[SubsetResult]:
        wanted = checks.whole_number("n", wanted, 1, _MOST_RANKED)
        if self.settings.method != "tree":
            raise InputError(f"Only method='tree' ranks supports, not {self.settings.method!r}.")
        rules, items, lists = self.settings.rules(self.width, self.device), self.items(), []
        with deferred_interrupt(budget):
            for done, item in enumerate(items):
                share = budget.share(1 / (len(items) - done))
                lists.append(ranked(self.fitted_rows(item), rules, self.settings, share, wanted))
        return [_stacked(results, self.shape, budget) for results in zip(*lists, strict=False)]

    def items(self, which: Tensor | None = None) -> list[list[Tensor]]:
        """Each item's ridge; and its X, y and weights, with their rows first."""
        count = self.shape.numel() if which is None else len(which)
        parts = [(self.X, 2), (self.y, self._own_dims), *([] if self.weights is None else [(self.weights, 1)])]
        columns: list[Sequence[Tensor]] = []
        for tensor, own in parts:
            flat = None if tensor.ndim == own else flat_batch(tensor, self.shape, own)
            columns.append([tensor] * count if flat is None else (flat if which is None else flat[which]).unbind())
        ridges = (self.ridge[which] if self.ridge.ndim and which is not None else self.ridge.expand(count)).unbind()
        return [[ridge, X, y.movedim(-1, 0), *rest] for ridge, X, y, *rest in zip(ridges, *columns, strict=True)]

    def fitted_rows(self, item: list[Tensor]) -> FittedRows:
        ridge, *tensors = item
        try:
            with solving(self.device):
                return self.kind(rows_of(tensors), self.width, ridge, intercept=self.settings.fit_intercept)
        except NotFinite:
            checks.check_finite("X", self.X.values() if self.X.is_sparse else self.X)
            raise

    def _solved(self, sizes: Sequence[Rules], budget: Budget) -> list[SubsetResult]:
        X = self.X.expand(*self.shape, -1, -1) if self.ridge.ndim and not self.X.is_sparse else self.X
        examples = Examples(X, self.y, self.weights, self.shape)
        if self.kind is Regression and self.starts is None and is_batchable(examples, self.settings, sizes[-1]):
            return self._together(Batch(examples, self.ridge, intercept=self.settings.fit_intercept), sizes, budget)
        paths = _Paths(self, self.items(), self.starts, sizes)
        results = solve_in_turn(paths.solve, len(paths.items) * len(sizes), budget)
        return [_stacked(results[place :: len(sizes)], self.shape, budget) for place in range(len(sizes))]

    def _together(self, batch: Batch, sizes: Sequence[Rules], budget: Budget) -> list[SubsetResult]:
        """The items that the batch's short search leaves unproved are then solved in turn."""
        results, choice = [], None
        with deferred_interrupt(budget):
            for place, rules in enumerate(sizes):
                share, iterations = budget.share(1 / (len(sizes) - place)), 1
                choice = batch.choose(rules, self.settings.method, share, choice)
                answer = batch.answer(choice, budget.tol)
                if len(hard := choice.unsettled(answer["status"], is_late=share.remaining == 0)):
                    with solving(self.device):
                        paths = _Paths(self, self.items(hard), choice.marks(self.width)[hard], [rules])
                        found = solve_in_turn(paths.solve, len(hard), share)
                        own = _stacked(found, torch.Size([len(hard)]), budget)
                        choice = choice.replaced(hard, own.support, own.bound, own.status, self.width)
                    iterations += own.iterations
                    answer = batch.answer(choice, budget.tol)
                objective, gap = answer["objective"].detach(), answer["gap"]
                error = torch.zeros_like(objective) if gap is None else gap
                history = [Record(iterations, budget.seconds, objective, answer["bound"], error)]
                results.append(unflatten(build_result(SubsetResult, budget, history, **answer), self.shape))
        return results


def _read(
    X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None, ridge: float | Tensor, settings: Settings
) -> Examples:
    def check_memory(X: Tensor, _: torch.Size) -> None:
        n_rows, width = X.shape[-2:]
        check_size(n_rows, width, min(settings.k, width) + _RESIDUAL_VECTORS, is_sparse=X.is_sparse)

    return read_examples(
        X,
        y,
        sample_weight,
        check_size=check_memory,
        sparse=True,
        scan=False,
        targets=settings.shared_support,
        ridge=ridge,
    )


class _Paths:
    """The solves of a batch, numbered item by item and, within an item, size by size."""

    def __init__(self, call: Call, items: list[list[Tensor]], starts: Tensor | None, sizes: Sequence[Rules]) -> None:
        self.call, self.items, self.starts, self.sizes = call, items, starts, sizes
        self.supports: dict[int, Tensor] = {}
        """What each solve found, if it found a feasible support."""
        self.latest: dict[int, FittedRows] = {}
        """Only one item's Gram matrix is kept, since a batch of them may not fit in memory."""

    def solve(self, index: int, budget: Budget) -> SubsetResult:
        item, place = divmod(index, len(self.sizes))
        if item not in self.latest:
            self.latest.clear()
            self.latest[item] = self.call.fitted_rows(self.items[item])
        with solving(self.call.device):
            prepared = prepare(self.latest[item], self.sizes[place], self.call.settings, budget, self._start(index))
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
