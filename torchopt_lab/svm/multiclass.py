"""The SVM on many classes: its inputs, the contests that are solved together, and their one result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import flat_batch, flat_penalty
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import AnyResult, build_result, unflatten
from torchopt_lab.core.in_turn import solve_in_turn, stack_histories
from torchopt_lab.core.inputs import read_examples, read_linear_start
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.result import Record, Result
from torchopt_lab.core.sparse import is_sparse, take_rows
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.svm import auto, schemes
from torchopt_lab.svm.certificate import relative_gap
from torchopt_lab.svm.inputs import Inputs, check_size, distinct_matrices
from torchopt_lab.svm.solve import Method, SVMResult
from torchopt_lab.svm.solve import solve as solve_batch

ClassWeights: TypeAlias = str | Mapping[int, float] | None

_TOGETHER_CELLS = 2**18
"""Up to this many entries in X, one batch of all the contests is faster than a solve for each."""
_GROUP_SHARE = 0.35
"""Contests are swept together while their rows and columns number at most this part of X's and the models' entries."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MulticlassResult(Result[schemes.OneVsRest | schemes.OneVsOne]):
    """`objective` and `bound` are sums over the contests, and `status` is the worst of theirs."""

    gaps: Tensor
    """(..., contests): each one's own gap."""
    method: str
    """What ran; several are joined by `+`."""


class Classes(NamedTuple):
    """A batch of problems, flattened."""

    X: Tensor
    """As in `Inputs`."""
    labels: Tensor
    costs: Tensor
    """(batch, n): C times each row's weight and its class's."""
    totals: Tensor
    """(batch, classes): the classes' weights."""
    shape: torch.Size


def checked_class_weights(value: ClassWeights) -> ClassWeights:
    if value is None or (isinstance(value, str) and value == "balanced"):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"class_weight must be 'balanced' or map the labels 0, 1, 2, ... to weights, not {value!r}.")
    return {
        checks.whole_number("A label in class_weight", label, 0): checks.real_number(f"class_weight[{label}]", weight)
        for label, weight in value.items()
    }


def read_classes(
    X: MatrixLike,
    y: TensorLike,
    sample_weight: TensorLike | None,
    C: Tensor | float,
    class_weight: ClassWeights,
    classes: int | None = None,
) -> Classes:
    C = checks.penalty("C", C, allow_zero=False, per_item=True)
    matrix, given, weights, shape = read_examples(
        X, y, sample_weight, check_size=check_size, sparse=True, by_rows=True, C=C
    )
    given, most = given.detach(), classes or given.shape[-1]
    if (wrong := (given != given.round()) | (given < 0) | (given >= most)).any():
        raise InputError(
            f"y must number the classes 0, 1, 2, ... below {most:,}, but it holds {given[wrong][0].item():g}. "
            "For other labels, use torch.unique(y, return_inverse=True) or estimators.SVMClassifier."
        )
    labels, count = flat_batch(given.long(), shape, 1), classes or max(int(given.max()) + 1, 2)
    costs = flat_batch(torch.ones_like(given) if weights is None else weights, shape, 1).double()
    totals = costs.new_zeros(len(costs), count).scatter_add(1, labels, costs)
    if not totals.all():
        *item, label = (totals.view(*shape, -1) == 0).nonzero()[0].tolist()
        among = "" if weights is None else " of positive sample_weight"
        where = f" in batch item {item}" if item else ""
        raise InputError(
            f"y has no row{among} of class {label}{where}. Each of the classes 0 to {count - 1} needs one."
        )
    if class_weight == "balanced":
        costs = costs * (totals.mean(1, keepdim=True) / totals).gather(1, labels)
    elif isinstance(class_weight, Mapping):
        if max(class_weight, default=0) >= count:
            raise InputError(f"class_weight names the class {max(class_weight)}, but y has only 0 to {count - 1}.")
        costs = costs * costs.new_tensor([class_weight.get(label, 1.0) for label in range(count)])[labels]
    costs = costs * flat_penalty(C, shape, costs.device)[..., None]
    return Classes(distinct_matrices(matrix, shape), labels, costs, totals.detach(), shape)


def solve(
    data: Classes, scheme: str, fit_intercept: bool, method: Method, budget: Budget, warm_start: object = None
) -> MulticlassResult:
    (batch, classes), width, device = data.totals.shape, data.X.shape[-1], data.labels.device
    count = classes if scheme == "ovr" else classes * (classes - 1) // 2
    checks.check_memory(f"{count:,} models of {width:,} weights", 16 * batch * count * width, "Use scheme='ovr'.")
    start = None
    if warm_start is not None:
        flat = read_linear_start(warm_start, torch.Size([*data.shape, count]), width, device)
        start = map_tensors(lambda part: part.unflatten(0, (batch, count)), flat)
    groups = _groups(data, scheme, count, method)

    def solve_group(index: int, share: Budget) -> SVMResult:
        own = groups[index]
        inputs = _against_rest(data, own) if scheme == "ovr" else _in_pairs(data, schemes.pairs(classes, device)[own])
        check_size(inputs.X, inputs.shape)  # type: ignore[arg-type]
        first = None if start is None else LinearModel(start.weight[:, own], start.bias[:, own])
        return solve_batch(inputs, fit_intercept, method, share, first)

    results = solve_in_turn(solve_group, len(groups), budget)
    return unflatten(_joined(results, torch.cat(groups).argsort(), scheme, budget), data.shape)


def summed(result: AnyResult) -> AnyResult:
    """A batch of contests as one problem, whose objective is the sum of theirs and whose status is the worst."""
    assert result.bound is not None
    objective, bound = result.objective.sum(-1), result.bound.sum(-1)
    gap, status = relative_gap(objective, bound), result.status.amax(-1)
    return replace(result, objective=objective, bound=bound, gap=gap, status=status)


def _groups(data: Classes, scheme: str, count: int, method: Method) -> tuple[Tensor, ...]:
    """The contests to solve together. A large problem takes a few at a time, which bounds its memory."""
    X, everything = data.X, torch.arange(count, device=data.labels.device)
    (rows, width), stored = X.shape[-2:], X._nnz() if is_sparse(X) else X.shape[-2:].numel()
    is_small = rows * width <= _TOGETHER_CELLS and count * rows * width <= 16 * _TOGETHER_CELLS
    if is_small or (len(data.labels) > 1 and not is_sparse(X)):
        return (everything,)
    name = auto.first_method(_against_rest(data, everything[:1])) if method.name == "auto" else method.name
    if scheme == "ovo" or name != "coordinate":
        return everything.split(1)
    size = max(int(_GROUP_SHARE * (stored + count * width) / (rows + width)), torch.get_num_threads())
    # Classes of like size take about as long, so few threads are left waiting.
    return data.totals.sum(0).argsort(descending=True, stable=True).tensor_split(-(-count // size))


def _against_rest(data: Classes, classes: Tensor) -> Inputs:
    positive = data.labels[:, None] == classes[:, None]
    return _inputs(data.X, positive, data.costs[:, None].expand(positive.shape))


def _in_pairs(data: Classes, pairs: Tensor) -> Inputs:
    X, labels, costs = data.X, data.labels[:, None], data.costs[:, None]
    positive = labels == pairs[:, 1:]
    taking_part = positive | (labels == pairs[:, :1])
    if taking_part.shape[:2] != (1, 1) or data.totals.shape[1] == 2:
        return _inputs(X, positive, costs * taking_part)
    rows = taking_part[0, 0].nonzero()[:, 0]
    return _inputs(take_rows(X, rows), positive[..., rows], costs[..., rows])


def _inputs(X: Tensor, positive: Tensor, costs: Tensor) -> Inputs:
    signs = positive.flatten(0, 1).double().mul_(2).sub_(1)
    return Inputs(X, signs, costs.flatten(0, 1), positive.shape[:2], X.dtype, X.shape[-2])


def _joined(results: Sequence[SVMResult], order: Tensor, scheme: str, budget: Budget) -> MulticlassResult:
    def of_all(*parts: Tensor) -> Tensor:
        if len(parts) == 1 and scheme == "ovo":
            return parts[0]
        each = [contest for part in parts for contest in part.unbind(1)]
        return torch.stack([each[place] for place in order.tolist()], 1)

    contests = map_tensors(of_all, *(replace(result, history=()) for result in results))
    whole = summed(contests)
    histories = stack_histories([[_over(record, 1) for record in result.history] for result in results])
    figures: dict[str, Any] = {name: getattr(whole, name) for name in ("objective", "bound", "gap", "status")}
    return build_result(
        MulticlassResult,
        budget,
        [_over(record, 0) for record in histories],
        solution=schemes.MODELS[scheme](*contests.solution),
        gaps=contests.gap,
        method="+".join(sorted({name for result in results for name in result.method.split("+")})),
        **figures,
    )


def _over(record: Record, dim: int) -> Record:
    bound = None if record.bound is None else record.bound.sum(dim)
    return record._replace(objective=record.objective.sum(dim), bound=bound, error=record.error.amax(dim))
