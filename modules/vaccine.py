"""Where to open vaccination sites, and whom to give each day's doses."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.precision import solving
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.vaccine.campaign import METHODS, Campaign, Fairness, proportion, read_eligible, read_supply
from torchopt_lab.vaccine.outlook import Outlook, read_outlook
from torchopt_lab.vaccine.places import Places
from torchopt_lab.vaccine.planning import Planner, PlanResult
from torchopt_lab.vaccine.program import BACKENDS
from torchopt_lab.vaccine.simulate import Outcome, simulate

_SHIFTED = {"infection": ("infection_rate", 1), "mortality": ("mortality", 2)}


class VaccineAllocation(StoredModel):
    """DELPHI-V and its planner, from Li's thesis, chapter 6. Calling it simulates doses; `plan` chooses them.

    A plan minimises deaths + exposure_weight * (people still infected) + distance_weight * (person-kilometres).
    Planning runs on the CPU, and a plan has no gradient: differentiate the simulation.

    Args:
        sites: How many sites to open; every region gets at least one.
        supply: Doses a day: one number, or one for each day.
        effectiveness: The share of doses that protect from death.
        blocking: The share of protected people who also cannot catch or spread the infection.
        eligible: Whether each age group may be vaccinated; all by default.
        fairness: The limits on site counts, supplies and smoothness.
        distance_weight: Deaths that one person-kilometre of travel is worth.
        exposure_weight: Deaths that one unprotected person still infected at the end is worth.
        method: `gradient` counts indirect protection; `published` freezes the number of infectious people.
        backend: `cbc` or `highs`.
        tol: The relative gap, or with blocking the relative gain of a round, at which to stop.
        max_iter: The most rounds with blocking. Without it one is exact.
        time_limit: Seconds. The first plan is completed whatever this says.
    """

    def __init__(
        self,
        sites: int = 100,
        supply: float | Sequence[float] = 1e6,
        *,
        effectiveness: float = 0.9,
        blocking: float = 0.0,
        eligible: Sequence[bool] | None = None,
        fairness: Fairness | dict[str, float | None] | None = None,
        distance_weight: float = 1e-6,
        exposure_weight: float = 0.01,
        method: str = "gradient",
        backend: str = "cbc",
        tol: float = 1e-3,
        max_iter: int | None = 20,
        time_limit: float | None = 300.0,
    ) -> None:
        super().__init__()
        if not isinstance(fairness, Fairness):
            known = asdict(Fairness())
            if not isinstance(fairness, dict | None) or not set(fairness or ()) <= set(known):
                raise InputError(f"fairness must be a Fairness, or set some of {', '.join(known)}; not {fairness!r}.")
            fairness = Fairness(**(fairness or {}))
        self._campaign = Campaign(
            checks.whole_number("sites", sites, 1),
            read_supply(supply),
            proportion("effectiveness", effectiveness),
            proportion("blocking", blocking),
            read_eligible(eligible),
            fairness,
            checks.real_number("distance_weight", distance_weight, allow_zero=True),
            checks.real_number("exposure_weight", exposure_weight, allow_zero=True),
            checks.one_of("method", method, METHODS),
            checks.one_of("backend", backend, BACKENDS),
        )
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, outlook: Outlook, doses: Any = None) -> Outcome:
        """Simulates `doses` (..., regions, ages, days), or none. Those that find nobody eligible are left out.

        The outcome is differentiable in the doses and in every part of the outlook.
        """
        outlook, doses, dtype = read_outlook(outlook, doses)
        admitted = doses.new_tensor(self._campaign.admitted(doses.shape[-2]))[:, None]
        outcome = simulate(outlook, doses * admitted, self._campaign.effectiveness, self._campaign.blocking)
        return Outcome(*(part.to(dtype) for part in outcome))

    def plan(self, outlook: Outlook, candidates: Places, counties: Places, *, fixed: Any = None) -> PlanResult:
        """The best plan, checked against every limit. `fixed` lists candidates that must be open: some, or all.

        If the limits conflict, the status is INFEASIBLE and `result.conflicts` names them.
        """
        budget = Budget(self._limits)
        with solving(torch.device("cpu")):
            return Planner(self._campaign, outlook, candidates, counties).plan(fixed, budget)

    def baselines(
        self, outlook: Outlook, candidates: Places, counties: Places, *, cases: Any = None
    ) -> dict[str, PlanResult]:
        """The plans `top_cities`, `population` and `cases`, which supply all sites equally and ignore `fairness`.

        `cases` (regions,) are the active cases, by default the outlook's exposed and infectious people.
        """
        budget = Budget(self._limits)
        with solving(torch.device("cpu")):
            return Planner(self._campaign, outlook, candidates, counties).baselines(cases, budget)

    def stress(
        self,
        outlook: Outlook,
        doses: Any,
        *,
        rates: str = "infection",
        spread: float = 0.2,
        scenarios: int = 50,
        seed: int = 0,
    ) -> Tensor:
        """The lives (scenarios, ...) that `doses` save when each region's `infection` or `mortality` rate is off.

        Each is multiplied by its own uniform draw within `spread` of one. Plans compared under one seed meet the
        same scenarios.
        """
        field, own = _SHIFTED[checks.one_of("rates", rates, _SHIFTED)]
        outlook, doses, dtype = read_outlook(outlook, doses)
        *batch, regions = outlook.population.shape
        count = checks.whole_number("scenarios", scenarios, 1)
        checks.check_memory("The scenarios", 200 * count * doses.numel(), "Use fewer of them.")
        stream = randomness.stream(checks.whole_number("seed", seed, 0))
        draws = randomness.uniform(stream, (count, *[1] * len(batch), regions, *[1] * own), doses)
        shifted = outlook._replace(
            **{field: getattr(outlook, field) * (1 + proportion("spread", spread) * (2 * draws - 1))}
        )
        shifted = shifted._replace(mortality=shifted.mortality.clamp(max=1))
        return (self(shifted).deaths - self(shifted, doses).deaths).sum(-1).to(dtype)

    def arguments(self) -> dict[str, Any]:
        return asdict(self._campaign) | asdict(self._limits)

    def extra_repr(self) -> str:
        campaign = self._campaign
        return f"sites={campaign.sites}, effectiveness={campaign.effectiveness:g}, blocking={campaign.blocking:g}"
