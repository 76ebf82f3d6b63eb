"""The simulator's inputs: their checks, shapes and precision."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.integrate import half_days, integrate
from torchopt_lab.epidemic.model import Compartments, Parameters, response

MAX_DAYS = 3650
"""Ten years. Each day is a step of a Python loop, so a mistyped horizon is refused rather than run."""
BYTES_PER_DAY = 400
"""Of one region: 50 float64 numbers, for the 14 series and the flows between them."""
LEAST_POSITIVE = 1e-30
"""The lower end of the range of a divisor that only has to be positive."""
_FASTEST_INFECTION, _FASTEST_DEATH = 15.0, 2.0
"""Daily rates past which a step of one day is no longer accurate."""
_LEAST_WIDTH = 1e-6
"""Of k and d, which gamma(t) divides by."""

Gamma = TensorLike | Callable[[Tensor], Tensor] | None


def common_tensors(values: Mapping[str, Any]) -> tuple[dict[str, Tensor], torch.dtype]:
    """Finite float64 tensors on one device, and the dtype of the answer: float64 too for plain numbers alone.

    Simulations always run in float64, since float32 cannot tell 20,000,001 people from 20,000,000.
    """
    given = {name: value for name, value in values.items() if isinstance(value, Tensor)}
    checks.same_device(**given)
    device = next((tensor.device for tensor in given.values()), torch.device("cpu"))
    dtypes = {tensor.dtype for tensor in given.values() if tensor.is_floating_point()} or {torch.float64}
    widest = torch.float64 if torch.float64 in dtypes else torch.float32
    answer = dtypes.pop() if len(dtypes) == 1 else widest
    return {name: checks.float64_tensor(name, value, device) for name, value in values.items()}, answer


def require_range(name: str, value: Tensor, low: float = 0.0, high: float = torch.inf) -> None:
    least, most = torch.stack(value.detach().aminmax()).tolist()
    if least < low or most > high:
        wanted = f"be at least {low:g}" if high == torch.inf else f"lie between {low:g} and {high:g}"
        raise InputError(f"{name} must {wanted}, but it holds {least if least < low else most:g}.")


def check_detection(detection: float) -> float:
    if checks.real_number("detection", detection) > 1:
        raise InputError(f"detection is the share of infections that are reported, at most 1, not {detection}.")
    return float(detection)


def check_parameters(parameters: Parameters) -> None:
    for name in ("k", "d"):
        require_range(name, getattr(parameters, name), _LEAST_WIDTH)
    require_range("alpha", parameters.alpha)
    require_range("tau", parameters.tau, high=_FASTEST_DEATH)
    require_range("mu0", parameters.mu0, high=1)


def simulate(parameters: Parameters, initial: Compartments, days: int, gamma: Gamma, detection: float) -> Compartments:
    if not isinstance(parameters, Parameters) or not isinstance(initial, Compartments):
        raise InputError("Pass a Parameters and then a Compartments, both from torchopt_lab.epidemic.")
    days = checks.whole_number("days", days, 1, MAX_DAYS)
    daily = {} if gamma is None or callable(gamma) else {"gamma": gamma}
    tensors, dtype = common_tensors(parameters._asdict() | initial._asdict() | daily)
    like, gamma_values = tensors["S"], tensors.pop("gamma", None)
    if callable(gamma):
        times = half_days(days, like).flatten().to(torch.promote_types(dtype, torch.float32))
        gamma_values = checks.float64_tensor("gamma", gamma(times), like.device)
    count = days + 1 if daily else 2 * days + 1
    if gamma_values is not None and gamma_values.shape[-1:] != (count,):
        raise InputError(
            f"gamma must have shape (..., {count}), one value for each time, not {tuple(gamma_values.shape)}."
        )
    shape = batch_shape(gamma=(gamma_values, 1), **{name: (tensor, 0) for name, tensor in tensors.items()})
    size, device = BYTES_PER_DAY * days * shape.numel(), next(iter(tensors.values())).device
    checks.check_memory("The simulation", size, "Simulate fewer regions or days at a time.", device)
    parameters = Parameters(*(tensors[name].expand(shape) for name in Parameters._fields))
    initial = Compartments(*(tensors[name].expand(shape) for name in Compartments._fields))
    check_parameters(parameters)
    for name, people in initial._asdict().items():
        require_range(name, people)
    require_range("The population", initial.population, LEAST_POSITIVE)
    if gamma_values is None:
        gamma_values = response(parameters, half_days(days, initial.S))
    else:
        gamma_values = (_with_midpoints(gamma_values) if daily else gamma_values).expand(*shape, -1).movedim(-1, 0)
    require_range("The infection rate alpha * gamma", parameters.alpha * gamma_values, high=_FASTEST_INFECTION)
    return Compartments(*(people.to(dtype) for people in integrate(parameters, initial, gamma_values, detection)))


def _with_midpoints(daily: Tensor) -> Tensor:
    pairs = torch.stack([daily[..., :-1], (daily[..., :-1] + daily[..., 1:]) / 2], -1)
    return torch.cat([pairs.flatten(-2), daily[..., -1:]], -1)
