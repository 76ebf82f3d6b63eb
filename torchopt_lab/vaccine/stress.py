"""How well a plan's doses hold up when the outlook is wrong."""

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.types import TensorLike
from torchopt_lab.vaccine.campaign import Campaign, proportion
from torchopt_lab.vaccine.outlook import BYTES_PER_DOSE, Outlook, read_outlook
from torchopt_lab.vaccine.simulate import simulate_campaign

RATES = {"infection": ("infection_rate", 1), "mortality": ("mortality", 2)}
"""The field of the outlook that each name shifts, and how many axes it has after the regions."""


def lives_saved(
    campaign: Campaign, outlook: Outlook, doses: TensorLike, rates: str, spread: float, scenarios: int, seed: int
) -> Tensor:
    """(scenarios, ...), with each region's rate multiplied by its own uniform draw within `spread` of one."""
    field, trailing_axes = RATES[checks.one_of("rates", rates, RATES)]
    outlook, given, dtype = read_outlook(outlook, doses)
    *batch, regions = outlook.population.shape
    count = checks.whole_number("scenarios", scenarios, 1)
    checks.check_memory("The scenarios", BYTES_PER_DOSE * count * given.numel(), "Use fewer of them.")
    stream = randomness.stream(checks.whole_number("seed", seed, 0))
    # One draw for the whole batch, so that the plans in it meet the same scenarios.
    draws = randomness.uniform(stream, (count, *[1] * len(batch), regions, *[1] * trailing_axes), given)
    factors = 1 + proportion("spread", spread) * (2 * draws - 1)
    shifted = outlook._replace(**{field: getattr(outlook, field) * factors})
    shifted = shifted._replace(mortality=shifted.mortality.clamp(max=1))
    saved = simulate_campaign(campaign, shifted).deaths - simulate_campaign(campaign, shifted, given).deaths
    return saved.sum(-1).to(dtype)


def advantage_range(saved: Tensor) -> list[float]:
    """The fewest and most lives that the first of two plans saves beyond the second, from (scenarios, 2)."""
    return torch.stack((saved[:, 0] - saved[:, 1]).aminmax()).tolist()
