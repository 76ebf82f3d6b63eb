"""Sums of submodular set functions, minimised through their Lovasz extensions."""

import math
from collections.abc import Callable, Sequence
from copy import copy

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import full_precision, solving
from torchopt_lab.core.types import TensorLike
from torchopt_lab.decomposable.bundle import BundleState
from torchopt_lab.decomposable.cuts import NotConvex
from torchopt_lab.decomposable.layout import Layout
from torchopt_lab.decomposable.oracle import Interpolated, by_group
from torchopt_lab.decomposable.problem import Batch
from torchopt_lab.decomposable.solve import MAX_ITER, METHODS, DecomposableResult, item_result, search, solve_items
from torchopt_lab.decomposable.terms import Terms, as_groups, read_box

_BELOW_ONE = 0.99
"""Bounds this close prove a whole-number minimum, with a little left for rounding."""


def minimize_submodular(
    terms: Terms | Sequence[Terms],
    *parameters: TensorLike | float,
    integer: bool = False,
    method: str = "bundle",
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
) -> DecomposableResult:
    """Minimises the sum of submodular terms over all sets of elements. The solution is a boolean vector.

    Each function gets rows of 0 and 1 in place of `x`, and needs no subgradient. The objective is differentiable in
    the parameters, with the set held fixed. `integer` promises that every value is a whole number, so that a gap below
    1 proves the set optimal. The other arguments are those of `DecomposableMinimizer`.

    Returns:
        The best set, with its value, a lower bound and the gap.

    Raises:
        InputError: If a term is seen not to be submodular, or `integer` is a false promise.

    References:
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 4.

    Examples:
        >>> cost = Terms(lambda chosen, price: chosen[:, 0] * price, [[0], [1], [2]], shapes=[()])
        >>> border = Terms(lambda chosen: (chosen[:, 0] != chosen[:, 1]).double(), [[0, 1], [1, 2]])
        >>> minimize_submodular([cost, border], [-3.0, -0.5, 2.0]).solution
        tensor([ True,  True, False])
    """
    checks.one_of("method", method, METHODS)
    budget = Budget(Limits(tol, MAX_ITER[method] if max_iter is None else max_iter, time_limit))
    groups = as_groups(terms)
    box, extended = read_box((0.0, 1.0), groups), [copy(group) for group in groups]
    for index, group in enumerate(extended):
        group.function = _extension(group.function, index, integer)
    device = next((value.device for value in parameters if isinstance(value, Tensor)), None)
    batch = Batch(
        extended,
        Layout(groups, box.shape[1]),
        box,
        [checks.unrounded("parameters", value, device) for value in parameters],
    )

    def solve_item(index: int, share: Budget) -> DecomposableResult:
        try:
            ended = search(batch, index, method, share, 0.0, _BELOW_ONE if integer else 0.0, None)
        except NotConvex as error:
            raise InputError(
                f"{error.term} is not submodular: adding an element to a larger set raised it by more than adding it "
                "to a smaller one. Check the function; a cut's weights, for one, must not be negative."
            ) from error
        state = ended.state
        with solving(batch.device):
            chosen = _best_threshold_set(state)
        objective = _value(groups, chosen, batch.parameters(index), state)
        state.upper = objective.item()
        if integer:
            state.lower = math.ceil(state.lower - (1 - _BELOW_ONE) / 2)
        return item_result(ended, state.master.oracle.on_device(chosen), objective, share)

    return solve_items(solve_item, batch, budget)


def _extension(function: Callable[..., Tensor], group: int, integer: bool) -> Callable[..., Interpolated]:
    """The Lovasz extension, whose subgradient is the gain of each element as they join in falling order of x."""

    def extended(x: Tensor, *parameters: Tensor) -> Interpolated:
        count, width = x.shape
        ranks = x.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
        chain = ranks[:, None] < torch.arange(width + 1, device=x.device)[:, None]
        values = function(chain.flatten(0, 1).double(), *(own.repeat_interleave(width + 1, 0) for own in parameters))
        if not isinstance(values, Tensor) or values.shape != (count * (width + 1),):
            raise InputError(f"The function of terms[{group}] must return a tensor with one value for each row.")
        if integer and (values.double().frac() != 0).any():
            raise InputError(f"integer=True, but terms[{group}] has values that are not whole numbers. Leave it out.")
        precise = values.double().view(count, width + 1)
        gains = precise.diff(dim=1).gather(1, ranks)
        total = precise[:, 0] + (gains * x).sum(1)
        rounded = values.is_floating_point() and not integer
        return Interpolated(total, gains, torch.finfo(values.dtype).eps if rounded else 0.0)

    return extended


def _best_threshold_set(state: BundleState) -> np.ndarray:
    """The best of the sets {theta >= level}, the empty one included. It is no worse than the extension at theta."""
    oracle, order = state.master.oracle, np.argsort(-state.best, kind="stable")
    # Ranks in place of theta break ties the same way in every term, so the gains add up along one chain of sets.
    ranks = np.argsort(order)
    gains = oracle.layout.scatter([answer.slopes for answer in oracle.ask_all(1 - ranks / len(ranks))])
    return ranks < np.append(0.0, gains[order].cumsum()).argmin()


def _value(groups: Sequence[Terms], chosen: np.ndarray, parameters: Sequence[Tensor], state: BundleState) -> Tensor:
    oracle = state.master.oracle
    with full_precision(oracle.device):
        parts = [
            group.function(oracle.on_device(chosen[group.support]).double(), *own).double().sum()
            for group, own in zip(groups, by_group(groups, parameters), strict=True)
        ]
    for calls in oracle.calls:
        calls += 1
    return torch.stack(parts).sum()
