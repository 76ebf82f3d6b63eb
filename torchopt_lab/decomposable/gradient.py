"""The gradients of the minimum and of the minimiser, from the cuts and their duals."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.core.errors import InputError
from torchopt_lab.decomposable.bundle import BundleState
from torchopt_lab.decomposable.cuts import along
from torchopt_lab.decomposable.oracle import by_group

_NEGLIGIBLE = 1e-12
"""Cuts of less weight are not evaluated again."""
_ACTIVE = 1e-4
"""Cuts of more weight are checked for curvature."""
_NO_SOLUTION_GRADIENT = (
    "The minimiser has a gradient only for piecewise-linear terms and a positive ridge, but {cause}. "
    "Differentiate solve(...).objective instead, or detach the solution."
)


def sharpen(state: BundleState) -> None:
    """Centres so near the cuts' own minimiser that the barrier's Newton system is that of the active cuts."""
    master = state.master
    master.sharpen(1e-10 * state.scale / master.barriers)


class Attach(torch.autograd.Function):
    """Gives one problem's minimiser and minimum their gradients in the ridge and the parameters."""

    @staticmethod
    def forward(ctx: Any, state: BundleState, ridge: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        ctx.state, oracle = state, state.master.oracle
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*parameters)
        return oracle.on_device(oracle.clipped(state.best)), oracle.on_device(np.array(state.upper))

    @staticmethod
    def backward(ctx: Any, of_solution: Tensor | None, of_value: Tensor | None) -> tuple[Tensor | None, ...]:
        zero = ctx.state.master.oracle.on_device(np.array(0.0))
        return _backward(ctx, *(zero if part is None else part for part in (of_solution, of_value)))


@backward_rule
def _backward(ctx: Any, of_solution: Tensor, of_value: Tensor) -> tuple[Tensor | None, ...]:
    state: BundleState = ctx.state
    oracle = state.master.oracle
    theta, incoming = oracle.clipped(state.best), of_solution.cpu().numpy()
    leaves = [
        tensor.detach().requires_grad_(needed)
        for tensor, needed in zip(ctx.saved_tensors, ctx.needs_input_grad[2:], strict=True)
    ]
    # For any change of the parameters, the outputs change as this weighted sum of cuts does.
    adjoint, dual_responses = _adjoint(state, incoming) if incoming.any() else (None, None)
    with torch.enable_grad():
        surrogate = of_value.new_zeros(())
        for planes in _planes(state, leaves, curved=adjoint is not None):
            slopes, levels = _at_minimiser(state, planes, theta)
            surrogate = surrogate + of_value * (oracle.on_device(planes.weights) @ levels)
            if adjoint is not None and dual_responses is not None:
                surrogate = surrogate - _implicit_part(
                    state, planes, slopes, levels, adjoint, dual_responses[planes.block]
                )
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    found = iter(
        torch.autograd.grad(surrogate, wanted, materialize_grads=True)
        if wanted and surrogate.requires_grad
        else map(torch.zeros_like, wanted)
    )
    of_ridge = of_value * float(theta @ theta / 2) - (0.0 if adjoint is None else float(adjoint @ theta))
    return None, of_ridge, *(next(found) if leaf.requires_grad else None for leaf in leaves)


class _Planes(NamedTuple):
    """The cuts of one `Terms` that carry weight, evaluated again with a graph."""

    block: int
    group: int
    places: tuple[np.ndarray, np.ndarray]
    weights: np.ndarray
    points: Tensor
    values: Tensor


def _planes(state: BundleState, leaves: Sequence[Tensor], *, curved: bool) -> Iterator[_Planes]:
    """With `curved`, also the terms without learned parameters, whose curvature must still be checked."""
    oracle = state.master.oracle
    parameters = by_group(oracle.groups, leaves)
    for block, cuts in enumerate(state.master.cuts):
        weights = cuts.weights
        for group, columns in cuts.block.members:
            learned = any(tensor.requires_grad for tensor in parameters[group])
            if not (learned or curved):
                continue
            rows, terms = np.nonzero(weights[:, columns] > _NEGLIGIBLE)
            places = rows, terms + columns.start
            support = cuts.block.support[:, places[1]]
            inside = np.clip(cuts.points[:, *places], oracle.low[support], oracle.high[support])
            points, index = oracle.on_device(inside.T).requires_grad_(), oracle.on_device(terms)
            values = oracle.evaluate(group, points, [tensor[index] for tensor in parameters[group]])[0]
            if not values.requires_grad:
                raise InputError(f"A gradient needs the values of terms[{group}] to be written in torch operations.")
            yield _Planes(block, group, places, weights[places], points, values)


def _adjoint(state: BundleState, incoming: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Solves the centre's Newton system: the response of theta, and that of each dual."""
    master = state.master
    if master.oracle.ridge == 0:
        raise NotImplementedError(_NO_SOLUTION_GRADIENT.format(cause="ridge is 0"))
    parts, solve = master.system()
    adjoint = solve(incoming * master.oracle.free)
    return adjoint, [
        part.barrier_curvature * along(part.centred, adjoint[cuts.block.support])
        for part, cuts in zip(parts, master.cuts, strict=True)
    ]


def _support(state: BundleState, planes: _Planes) -> np.ndarray:
    return state.master.cuts[planes.block].block.support[:, planes.places[1]].T


def _at_minimiser(state: BundleState, planes: _Planes, theta: np.ndarray) -> tuple[Tensor, Tensor]:
    """The cuts' slopes, and their heights at theta. A cut that is active there may have been taken far away."""
    (slopes,) = torch.autograd.grad(planes.values.sum(), planes.points, create_graph=True, materialize_grads=True)
    steps = state.master.oracle.on_device(theta[_support(state, planes)]) - planes.points
    return slopes, planes.values + (slopes * steps).sum(1)


def _implicit_part(
    state: BundleState, planes: _Planes, slopes: Tensor, levels: Tensor, adjoint: np.ndarray, dual_responses: np.ndarray
) -> Tensor:
    on_device, support = state.master.oracle.on_device, _support(state, planes)
    if slopes.requires_grad:
        probe = on_device(np.cos(np.arange(1, 1 + support.shape[1])) * (planes.weights > _ACTIVE)[:, None])
        (bend,) = torch.autograd.grad((slopes * probe).sum(), planes.points, retain_graph=True, materialize_grads=True)
        if bend.any():
            raise NotImplementedError(_NO_SOLUTION_GRADIENT.format(cause=f"terms[{planes.group}] is curved"))
    tilt = (slopes * on_device(planes.weights[:, None] * adjoint[support])).sum()
    return tilt + on_device(dual_responses[planes.places]) @ levels
