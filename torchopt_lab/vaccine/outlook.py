"""The epidemic that a campaign faces."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.model import DETECTION, Compartments, Parameters, mortality, response
from torchopt_lab.epidemic.simulate import (
    LEAST_POSITIVE,
    MAX_DAYS,
    check_detection,
    check_parameters,
    common_tensors,
    require_range,
)

BYTES_PER_DOSE = 200
"""For each scenario, region, age and day of a simulation: 25 float64 numbers."""
_POPULATION_MARGIN = 1.01
"""The compartments may add up to this multiple of the population, since narrow dtypes round them."""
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
"""Each field's own axes: regions, ages and days."""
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
        today: TensorLike | float,
        *,
        days: int,
        ages: TensorLike,
        fatality: TensorLike,
        detection: float = DETECTION,
    ) -> "Outlook":
        """Splits DELPHI's regions by age, differentiably.

        Args:
            parameters: Each region's.
            state: Its compartments on the first day. They must add up to its population.
            today: The model day of that first day.
            days: The horizon.
            ages: (regions, ages) people, or age_fractions.
            fatality: (ages,) deaths per case. Only their ratios matter: DELPHI sets each region's mean.
            detection: The share of infections that are reported.

        Returns:
            The outlook over `days` days.

        Raises:
            InputError: If the shapes do not match, or a value is out of its range.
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
        require_range("Each region's sum of ages times fatality", (ages * fatality).sum(1), LEAST_POSITIVE)
        age_fractions = ages / ages.sum(1, keepdim=True)
        risk = fatality / (age_fractions * fatality).sum(1, keepdim=True)
        time = column["today"] + torch.arange(checks.whole_number("days", days, 1, MAX_DAYS), device=ages.device)
        fields = (
            *(people * age_fractions for people in state[:3]),
            (state.HD + state.QD)[..., 0],
            state.population[..., 0],
            parameters.alpha * response(parameters, time),
            check_detection(detection) * (mortality(parameters, time)[..., None, :] * risk[..., None]).clamp(max=1),
        )
        return cls(*(field.to(dtype) for field in fields))


def read_outlook(outlook: Outlook, doses: TensorLike | None = None) -> tuple[Outlook, Tensor, torch.dtype]:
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
        low = LEAST_POSITIVE if name == "population" else 0
        require_range(name, tensor, low, 1 if name == "mortality" else torch.inf)
    shape = batch_shape(**{name: (tensor, len(own[name])) for name, tensor in given.items()})
    size = BYTES_PER_DOSE * shape.numel() * like.shape[-3:].numel()
    checks.check_memory("The simulation", size, "Use fewer scenarios at once.", like.device)
    whole = {name: tensor.expand(shape + own[name]) for name, tensor in given.items()}
    people = sum(whole[name].sum(-1) for name in ("susceptible", "exposed", "infectious"))
    if (people > _POPULATION_MARGIN * whole["population"]).any():
        raise InputError(
            "A region's susceptible, exposed and infectious people exceed its population. Check the units."
        )
    return Outlook(*(whole[name] for name in Outlook._fields)), whole["doses"], dtype
