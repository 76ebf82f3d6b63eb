"""The planning problem (Li's thesis, chapter 6), over the open sites, their daily supplies and the doses by age:

    minimise    health cost(doses) + distance_weight * (person-kilometres to the nearest open site)
    subject to  the number of sites, a site in each region, each day's supply, and the limits of `Fairness`,

where health cost = deaths + exposure_weight * (unprotected people infected at the end), as DELPHI-V simulates them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.precision import TINY
from torchopt_lab.vaccine.campaign import Campaign, Fairness
from torchopt_lab.vaccine.outlook import Outlook, read_outlook
from torchopt_lab.vaccine.places import Places, read_places
from torchopt_lab.vaccine.simulate import Outcome, simulate
from torchopt_lab.vaccine.siting import Siting

MAX_DOSES = 1_000_000
"""Regions x ages x days. Each is a variable of a linear program, which no time limit can interrupt."""
_COUNT_ROUNDING = 1e-9
"""Keeps a bound on a count that is whole but for rounding from moving to the next whole number."""
_LEAST_GAP_SCALE = 1e-9
"""Of the objective, so that rounding is not taken for a gap where no plan changes anything."""


class Constraints(NamedTuple):
    sites: int
    supply: np.ndarray
    """(days,)."""
    population_share: np.ndarray
    """(regions,), as are the fewest and the most sites that a region can have."""
    fewest: np.ndarray
    most: np.ndarray
    fairness: Fairness

    def count_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """`fewest` and `most`, tightened by the limit on site counts and by what the other regions must have."""
        fewest, most = self.fewest, self.most
        if (deviation := self.fairness.site_count) is not None:
            proportional = self.sites * self.population_share
            fewest = np.maximum(fewest, np.ceil(proportional - deviation - _COUNT_ROUNDING)).astype(np.int64)
            most = np.minimum(most, np.floor(proportional + deviation + _COUNT_ROUNDING)).astype(np.int64)
        others_most, others_fewest = most.sum() - most, fewest.sum() - fewest
        return np.maximum(fewest, self.sites - others_most), np.minimum(most, self.sites - others_fewest)

    def deliverable(self) -> np.ndarray:
        """Each day's supply, or less where smoothness ties it to a leaner day."""
        most, change = self.supply.copy(), self.fairness.smoothness
        if change is not None:
            for day in range(1, len(most)):
                most[day] = min(most[day], most[day - 1] * (1 + change))
            for day in reversed(range(len(most) - 1) if change < 1 else ()):
                most[day] = min(most[day], most[day + 1] / (1 - change))
        return most

    def units(self) -> np.ndarray:
        """A site's equal share of each day. In one unit for all, a lean day would vanish in the solvers' tolerances."""
        most = self.deliverable()
        return np.where(most > 0, most, self.supply[self.supply > 0].min(initial=1.0)) / self.sites


class Problem:
    """The checked data of one plan. Make it inside `core.precision.solving`."""

    def __init__(self, campaign: Campaign, outlook: Outlook, candidates: Places, counties: Places) -> None:
        checked = read_outlook(outlook)[0]
        shape = checked.mortality.shape
        if len(shape) != 3:
            raise InputError(f"A plan is for one outlook, but this is a batch of {tuple(shape[:-3])}. Choose one.")
        if shape.numel() > MAX_DOSES:
            raise InputError(f"Regions x ages x days is {shape.numel():,}, over the limit of {MAX_DOSES:,}. Plan less.")
        self.campaign, self.device = campaign, checked.mortality.device
        # Copies, because tensors made in inference mode cannot enter a graph.
        self.outlook = Outlook(*(field.detach().clone() for field in checked if field is not None))
        self.regions, ages, days = shape
        self.supply = campaign.daily_supply(days)
        self.admitted = checked.mortality.new_tensor(campaign.admitted(ages))[:, None]
        self.candidates = read_places("candidates", candidates, self.regions)
        self.counties = read_places("counties", counties, self.regions)
        self.population_share = (self.outlook.population / self.outlook.population.sum()).cpu().numpy()

    def siting(self, fixed: np.ndarray) -> Siting:
        """The choice of sites within each region, when the candidates `fixed` must be open."""
        return Siting(self.candidates, self.counties, self.regions, fixed, self.campaign.backend)

    def constraints(self, siting: Siting) -> Constraints:
        campaign, fewest = self.campaign, siting.required.clip(min=1)
        return Constraints(
            campaign.sites, self.supply, self.population_share, fewest, siting.available, campaign.fairness
        )

    def simulate(self, doses: np.ndarray) -> Outcome:
        outlook, given, _ = read_outlook(self.outlook, torch.from_numpy(doses).to(self.outlook.mortality))
        return simulate(outlook, given, self.campaign.effectiveness, self.campaign.blocking)

    def health_cost(self, outcome: Outcome) -> Tensor:
        return (outcome.deaths + self.campaign.exposure_weight * outcome.infected).sum(-1)


def gap_scale(benefit: float, travel: float, objective: float) -> float:
    """What a gap is relative to: the larger of the doses' benefit and the travel term, but at most the objective.

    Most deaths happen under any plan, and would make every plan look good.
    """
    return max(min(max(benefit, travel), objective), _LEAST_GAP_SCALE * objective, TINY)
