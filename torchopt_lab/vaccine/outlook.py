"""The epidemic that a campaign faces."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.epidemic.model import DETECTION, Compartments, Parameters, mortality, response
from torchopt_lab.epidemic.simulate import MAX_DAYS, check_detection, check_parameters, common_tensors, require_range

# Each field's own axes: regions, ages and days.
_AXES = {
    "susceptible": "ra",
    "exposed": "ra",
    "infectious": "ra",
    "pending": "r",
    "population": "r",
    "infection_rate": "rd",
    "mortality": "rad",
    "susceptibility": "a",
    "doses": "rad",
}
_AXIS_NAMES = {"r": "regions", "a": "ages", "d": "days"}


class Outlook(NamedTuple):
    """The state of each region on the first day, and its rates from then on. Leading dimensions are scenarios."""

    susceptible: Tensor
    """(..., regions, ages), as are `exposed` and `infectious`."""
    exposed: Tensor
    infectious: Tensor
    pending: Tensor
    """(..., regions), the detected people who are already going to die."""
    population: Tensor
    infection_rate: Tensor
    """(..., regions, days), DELPHI's alpha gamma(t)."""
    mortality: Tensor
    """(..., regions, ages, days), the detected deaths for each infection that ends on that day."""
    susceptibility: Tensor | None = None
    """(..., ages), a multiple of the infection rate."""

    @classmethod
    def from_delphi(
        cls,
        parameters: Parameters,
        state: Compartments,
        today: Any,
        *,
        days: int,
        ages: Any,
        fatality: Any,
        detection: float = DETECTION,
    ) -> "Outlook":
        """Splits DELPHI's regions by age, differentiably.

        Args:
            parameters: Each region's.
            state: Its compartments on the first day. They must add up to its population.
            today: The model day of that first day.
            days: The horizon.
            ages: (regions, ages) people, or shares.
            fatality: (ages,) deaths per case. Only their ratios matter: DELPHI sets each region's mean.
            detection: The share of infections that are reported.
        """
        extra = {"today": today, "ages": ages, "fatality": fatality}
        given, dtype = common_tensors(parameters._asdict() | state._asdict() | extra)
        ages, fatality = given.pop("ages"), given.pop("fatality")
        if ages.ndim != 2 or fatality.shape != ages.shape[1:] or not ages.numel():
            raise InputError(
                f"ages must have shape (regions, ages) and fatality (ages,), not {tuple(ages.shape)} and "
                f"{tuple(fatality.shape)}."
            )
        shape = batch_shape(ages=(ages, 1), **{name: (tensor, 0) for name, tensor in given.items()})
        column = {name: tensor.expand(shape)[..., None] for name, tensor in given.items()}
        parameters = Parameters(*(column[name] for name in Parameters._fields))
        state = Compartments(*(column[name] for name in Compartments._fields))
        check_parameters(parameters)
        require_range("ages", ages)
        require_range("fatality", fatality)
        require_range("Each region's sum of ages times fatality", (ages * fatality).sum(1), 1e-30)
        shares = ages / ages.sum(1, keepdim=True)
        risk = fatality / (shares * fatality).sum(1, keepdim=True)
        time = column["today"] + torch.arange(checks.whole_number("days", days, 1, MAX_DAYS), device=ages.device)
        parts = (
            *(people * shares for people in state[:3]),
            (state.HD + state.QD)[..., 0],
            state.population[..., 0],
            parameters.alpha * response(parameters, time),
            check_detection(detection) * (mortality(parameters, time)[..., None, :] * risk[..., None]).clamp(max=1),
        )
        return cls(*(part.to(dtype) for part in parts))


def read_outlook(outlook: Outlook, doses: Any = None) -> tuple[Outlook, Tensor, torch.dtype]:
    """The outlook and the doses (none by default) in float64 and one batch shape, and the dtype of the answer."""
    if not isinstance(outlook, Outlook):
        raise InputError(f"outlook must be a torchopt_lab.vaccine.Outlook, not a {type(outlook).__name__}.")
    fields = outlook._asdict() | {"doses": doses}
    given, dtype = common_tensors({name: value for name, value in fields.items() if value is not None})
    like = given["mortality"]
    if like.ndim < 3 or not like.numel():
        raise InputError(f"mortality must have shape (..., regions, ages, days), not {tuple(like.shape)}.")
    sizes = dict(zip("rad", like.shape[-3:], strict=True))
    given = {"susceptibility": like.new_ones(sizes["a"]), "doses": like.new_zeros(like.shape[-3:])} | given
    own = {name: tuple(sizes[axis] for axis in axes) for name, axes in _AXES.items()}
    for name, tensor in given.items():
        if tensor.shape[-len(own[name]) :] != own[name]:
            axes = ", ".join(f"{sizes[axis]} {_AXIS_NAMES[axis]}" for axis in _AXES[name])
            raise InputError(f"{name} must have shape (..., {axes}), not {tuple(tensor.shape)}.")
        require_range(name, tensor, 1e-30 if name == "population" else 0, 1 if name == "mortality" else torch.inf)
    shape = batch_shape(**{name: (tensor, len(own[name])) for name, tensor in given.items()})
    checks.check_memory("The simulation", 200 * shape.numel() * like.shape[-3:].numel(), "Use fewer scenarios at once.")
    whole = {name: tensor.expand(shape + own[name]) for name, tensor in given.items()}
    # With room for the rounding of narrow dtypes.
    if (sum(whole[name].sum(-1) for name in Outlook._fields[:3]) > 1.01 * whole["population"]).any():
        raise InputError(
            "A region's susceptible, exposed and infectious people exceed its population. Check the units."
        )
    return Outlook(*(whole[name] for name in Outlook._fields)), whole["doses"], dtype
