"""Any map from linear costs or rewards to the best decision, as the surrogates and the losses call it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike

Decider = Callable[..., Tensor]
"""(costs (..., n), further inputs) -> decisions (..., n)."""


def check_sense(maximize: object) -> bool:
    if not isinstance(maximize, bool):
        raise InputError(f"maximize must be True or False, not {maximize!r}.")
    return maximize


def sense_of(layer: Decider, maximize: bool | None) -> bool:
    """Whether the layer maximises. Ours say so themselves; a wrong guess would train in the wrong direction."""
    if not callable(layer):
        raise InputError(f"layer must be a module or a function of the costs, not a {type(layer).__name__}.")
    own = getattr(layer, "maximize", None)
    if maximize is None and not isinstance(own, bool):
        raise InputError("Pass maximize=True if the layer's first input is a reward, or maximize=False for a cost.")
    if maximize is not None and isinstance(own, bool) and own != maximize:
        raise InputError(f"maximize is {maximize!r}, but the layer's own is {own}. Leave it out.")
    return check_sense(own if maximize is None else maximize)


def read_vectors(name: str, value: TensorLike) -> Tensor:
    vectors = checks.real_tensor(name, checks.unrounded(name, value))
    batch_shape(**{name: (vectors, 1)})
    return vectors


def decide(layer: Decider, costs: Tensor, *inputs: Any, **options: Any) -> Tensor:
    """The layer's decisions, whose batch may be larger than that of the costs if its further inputs' is."""
    found = layer(costs, *inputs, **options)
    if not isinstance(found, Tensor) or not _covers(found, costs):
        what = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise InputError(
            f"The layer must return a tensor with an entry for each cost, but gave {what} for costs of shape "
            f"{tuple(costs.shape)}. It must treat all leading dimensions as a batch."
        )
    return found if found.is_floating_point() else found.to(costs.dtype)


def _covers(found: Tensor, costs: Tensor) -> bool:
    pairs = zip(costs.shape[::-1], found.shape[::-1], strict=False)
    return found.ndim >= costs.ndim and found.shape[-1] == costs.shape[-1] and all(a in (1, b) for a, b in pairs)


def other_terms(layer: Decider, decisions: Tensor, inputs: tuple[Any, ...]) -> Tensor | float:
    """The part of the layer's objective that its first input does not weigh, such as a knapsack's penalty."""
    terms = getattr(layer, "_other_terms", None)
    return 0.0 if terms is None else terms(decisions, *inputs)
