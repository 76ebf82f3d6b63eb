"""Where to open vaccination sites, and whom to give each day's doses."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor

from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.core.types import TensorLike
from torchopt_lab.vaccine.baselines import baselines
from torchopt_lab.vaccine.campaign import Fairness, read_campaign
from torchopt_lab.vaccine.outlook import Outlook
from torchopt_lab.vaccine.places import Places
from torchopt_lab.vaccine.simulate import Outcome, simulate_campaign
from torchopt_lab.vaccine.solve import PlanResult, solve
from torchopt_lab.vaccine.stress import lives_saved


class VaccineAllocation(StoredModel):
    """DELPHI-V and its planner, from Li's thesis, chapter 6. Calling it simulates doses; `plan` chooses them.

    A plan minimises `deaths + exposure_weight * (people still infected) + distance_weight * (person-kilometres)`.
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

    Raises:
        InputError: If a setting is out of its range.

    References:
        - M. L. Li, doctoral thesis, MIT Operations Research Center, chapter 6: "Where to Locate COVID-19 Mass
          Vaccination Sites?".

    Examples:
        >>> from torchopt_lab.epidemic import Compartments, Parameters
        >>> from torchopt_lab.vaccine import Outlook, Places
        >>> people = Compartments(S=1e6, E=9000, I=4000)
        >>> outlook = Outlook.from_delphi(Parameters(0.5), people, 0, days=10, ages=[[4, 1]], fatality=[0.002, 0.06])
        >>> towns = Places(region=[0, 0], latitude=[48, 49], longitude=[8, 9], population=[3e5, 7e5])
        >>> VaccineAllocation(sites=1, supply=5000).plan(outlook, towns, towns).solution.sites
        tensor([1])
    """

    _changes_state = ("plan",)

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
        self._campaign = read_campaign(
            sites,
            supply,
            effectiveness,
            blocking,
            eligible,
            fairness,
            distance_weight,
            exposure_weight,
            method,
            backend,
        )
        self._limits = Limits(tol, max_iter, time_limit)

    def forward(self, outlook: Outlook, doses: TensorLike | None = None) -> Outcome:
        """Simulates the epidemic under some doses.

        Args:
            outlook: The epidemic. Leading dimensions are scenarios.
            doses: (..., regions, ages, days); none by default. Those that find nobody eligible are left out.

        Returns:
            The outcome, differentiable in the doses and in every part of the outlook.

        Raises:
            InputError: If the shapes do not match, or a value is out of its range.
        """
        return simulate_campaign(self._campaign, outlook, doses)

    def plan(
        self, outlook: Outlook, candidates: Places, counties: Places, *, fixed: TensorLike | None = None
    ) -> PlanResult:
        """Chooses the sites, their supplies and the doses.

        Args:
            outlook: The epidemic, without leading dimensions.
            candidates: The places where a site may open.
            counties: Where the people live.
            fixed: The indices of candidates that must be open: some, or all.

        Returns:
            The best plan, checked against every limit. If the limits conflict, the status is INFEASIBLE and
                `conflicts` names them.

        Raises:
            InputError: For a batch of outlooks, places outside its regions, or too large a problem.
        """
        return solve(self._campaign, outlook, candidates, counties, fixed, Budget(self._limits))

    def baselines(
        self, outlook: Outlook, candidates: Places, counties: Places, *, cases: TensorLike | None = None
    ) -> dict[str, PlanResult]:
        """Simple plans to compare with, which supply all sites equally and ignore `fairness`.

        Args:
            outlook: As for `plan`.
            candidates: As for `plan`.
            counties: As for `plan`.
            cases: (regions,), the active cases; by default the outlook's exposed and infectious people.

        Returns:
            The plans `top_cities`, `population` and `cases`.

        Raises:
            InputError: For what `plan` refuses, or `cases` of another shape.
        """
        return baselines(self._campaign, outlook, candidates, counties, cases, Budget(self._limits))

    def stress(
        self,
        outlook: Outlook,
        doses: TensorLike,
        *,
        rates: str = "infection",
        spread: float = 0.2,
        scenarios: int = 50,
        seed: int = 0,
    ) -> Tensor:
        """Simulates the same doses while each region's rates are off.

        Args:
            outlook: The epidemic that was planned for.
            doses: (..., regions, ages, days).
            rates: Which are off: `infection` or `mortality`.
            spread: Each region's rate is multiplied by its own uniform draw within this of one.
            scenarios: How many draws.
            seed: Plans compared under one seed meet the same scenarios.

        Returns:
            The lives saved, as (scenarios, ...).

        Raises:
            InputError: If the shapes do not match, or a value is out of its range.
        """
        return lives_saved(self._campaign, outlook, doses, rates, spread, scenarios, seed)

    def arguments(self) -> dict[str, Any]:
        return asdict(self._campaign) | asdict(self._limits)

    def extra_repr(self) -> str:
        campaign = self._campaign
        return f"sites={campaign.sites}, effectiveness={campaign.effectiveness:g}, blocking={campaign.blocking:g}"
