"""How good predicted costs are for deciding: their regret, and SPO+, a convex bound on it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.precision import full_precision, working_dtype
from torchopt_lab.linear.decider import Decider, decide, other_terms, read_vectors, sense_of


def regret(
    layer: Decider,
    predicted: Tensor,
    true: Tensor,
    solution: Tensor | None = None,
    *,
    inputs: Sequence[object] = (),
    maximize: bool | None = None,
) -> Tensor:
    """How much worse the decision for the predicted costs is than the best one, both valued at the true costs.

    Args:
        layer: `LinearProgram`, `StochasticKnapsack` (whose penalty counts too), either of them in `Perturbed` or
            `Interpolated`, or any function from costs (..., n) to decisions (..., n).
        predicted: (..., n).
        true: (..., n).
        solution: The decisions for the true costs, if known.
        inputs: The layer's further inputs.
        maximize: Whether a function of your own takes rewards.

    Returns:
        The regret (...) of each problem, in the units of the costs. Its gradient in `predicted` is zero, unless the
        layer has a surrogate.

    Raises:
        InputError: If an input is not finite, or the shapes do not match.
    """
    maximize, inputs = sense_of(layer, maximize), _further(inputs)
    layer = layer if isinstance(layer, nn.Module) else _Held(layer)
    predicted, true, best = _read(layer, predicted, true, solution, inputs)
    with full_precision(true.device):
        made = decide(layer, predicted.to(working_dtype(predicted)), *inputs)
        lost = _excess(layer, true, made, best, inputs)
    return (0 - lost if maximize else lost).to(torch.promote_types(predicted.dtype, true.dtype))


class _Held(Layer):
    """A user's function, which is shown plain tensors that need no gradient."""

    _calls_user_code = True

    def __init__(self, function: Decider) -> None:
        super().__init__()
        self.function = function

    def forward(self, costs: Tensor, *inputs: object) -> Tensor:
        return decide(self.function, costs.detach(), *inputs)


def spo_plus(
    layer: Decider, predicted: Tensor, true: Tensor, solution: Tensor | None, inputs: Sequence[object], maximize: bool
) -> Tensor:
    """The mean regret of the true decision under the costs 2 predicted - true, with both decisions held fixed."""
    inputs = _further(inputs)
    predicted, true, best = _read(layer, predicted, true, solution, inputs)
    with full_precision(true.device):
        reflected = 2 * predicted.to(working_dtype(predicted, true)) - true
        with torch.no_grad():
            made = decide(layer, reflected.detach(), *inputs)
        loss = _excess(layer, reflected, best, made, inputs).mean()
    return (0 - loss if maximize else loss).to(torch.promote_types(predicted.dtype, true.dtype))


def _further(inputs: Sequence[object]) -> tuple[object, ...]:
    if not isinstance(inputs, tuple | list):
        raise InputError(f"inputs must be a tuple of the layer's further inputs, not a {type(inputs).__name__}.")
    return tuple(inputs)


def _read(
    layer: Decider, predicted: Tensor, true: Tensor, solution: Tensor | None, inputs: tuple[object, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """The checked costs, and the decisions for the true ones."""
    given = {"predicted": predicted, "true": true} | ({} if solution is None else {"solution": solution})
    given = {name: read_vectors(name, value) for name, value in given.items()}
    checks.same_device(**given)
    batch_shape(**{name: (value, 1) for name, value in given.items()})
    if len({value.shape[-1] for value in given.values()}) > 1:
        found = ", ".join(f"{name} has shape {tuple(value.shape)}" for name, value in given.items())
        raise InputError(f"Each must end in one entry for each variable, but {found}.")
    predicted, true = given["predicted"], given["true"]
    if solution is not None:
        return predicted, true, given["solution"]
    with torch.no_grad(), full_precision(true.device):
        return predicted, true, decide(layer, true.detach().to(working_dtype(true)), *inputs)


def _excess(layer: Decider, costs: Tensor, first: Tensor, second: Tensor, inputs: tuple[object, ...]) -> Tensor:
    """The objective of the first decisions less that of the second, in float64."""
    linear = (costs * (first.double() - second)).sum(-1)
    return linear + (other_terms(layer, first, inputs) - other_terms(layer, second, inputs))
