"""DELPHI-V: DELPHI by age group, with vaccination, in the thesis's one-day Euler steps.

With risk = infection rate * susceptibility * (all infectious people) / population, and V the day's doses,

    S <- (1 - risk) (S - effectiveness V),   E <- E + risk (S - effectiveness V) - ONSET E,
    I <- I + ONSET E - REMOVAL I,            deaths <- deaths + mortality REMOVAL I.

Of the protected, the fraction 1 - blocking follows the same equations, but does not die.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.model import ONSET, REMOVAL
from torchopt_lab.vaccine.campaign import Campaign
from torchopt_lab.vaccine.outlook import Outlook, read_outlook


class Outcome(NamedTuple):
    """The simulated course of an epidemic under some doses."""

    deaths: Tensor
    """(..., regions) detected deaths, with those that are pending on the last day."""
    infected: Tensor
    """(..., regions) unprotected people who are exposed or infectious after the last day."""
    doses: Tensor
    """(..., regions, ages, days), the doses for which somebody eligible was left."""
    risk: Tensor
    """(..., regions, ages, days), a susceptible person's chance of being infected on each day."""
    people: Tensor
    """(..., regions, 4), the susceptible, exposed, infectious and the rest after the last day."""


def simulate_campaign(campaign: Campaign, outlook: Outlook, doses: TensorLike | None = None) -> Outcome:
    """For the user's inputs, and in their dtype. Doses for ages that the campaign does not admit are left out."""
    outlook, given, dtype = read_outlook(outlook, doses)
    admitted = given.new_tensor(campaign.admitted(given.shape[-2]))[:, None]
    outcome = simulate(outlook, given * admitted, campaign.effectiveness, campaign.blocking)
    return Outcome(*(field.to(dtype) for field in outcome))


def simulate(
    outlook: Outlook,
    doses: Tensor,
    effectiveness: Tensor | float,
    blocking: Tensor | float,
    *,
    capped: bool = True,
    frozen: bool = False,
) -> Outcome:
    """For checked inputs. With `frozen`, gradients treat the number of infectious people as given.

    The states' first axis holds the unprotected, and the protected who still catch and spread the infection.
    """
    susceptible, exposed, infectious = (torch.stack([people, torch.zeros_like(people)]) for people in outlook[:3])
    one = doses.new_ones(())
    per_dose = (effectiveness * torch.stack([-one, one - blocking])).view(2, *[1] * outlook.susceptible.ndim)
    contact = (outlook.infection_rate / outlook.population[..., None])[..., None, :]
    if outlook.susceptibility is not None:
        contact = contact * outlook.susceptibility[..., None, :, None]
    eligible, removed = outlook.susceptible, torch.zeros_like(outlook.population)
    given, risks, sick = [], [], []
    for offered, rate in zip(doses.unbind(-1), contact.unbind(-1), strict=True):
        spreading = infectious.sum((0, -1))
        risk = (rate * (spreading.detach() if frozen else spreading)[..., None]).clamp(max=1)
        taken = offered.minimum(eligible) if capped else offered
        given.append(taken)
        risks.append(risk)
        sick.append(infectious[0])
        susceptible = torch.addcmul(susceptible, per_dose, taken)
        infections, onsets = risk * susceptible, ONSET * exposed
        susceptible, exposed = susceptible - infections, exposed + infections - onsets
        infectious = onsets.add(infectious, alpha=1 - REMOVAL)
        removed = removed.add(spreading, alpha=REMOVAL)
        eligible = (1 - risk) * (eligible - taken)
    doses = torch.stack(given, -1)
    immune = outlook.population - sum(people.sum(-1) for people in outlook[:3])
    immune = immune + removed + effectiveness * blocking * doses.sum((-2, -1))
    return Outcome(
        deaths=outlook.pending + REMOVAL * (outlook.mortality * torch.stack(sick, -1)).sum((-2, -1)),
        infected=(exposed[0] + infectious[0]).sum(-1),
        doses=doses,
        risk=torch.stack(risks, -1),
        people=torch.stack([*(state.sum((0, -1)) for state in (susceptible, exposed, infectious)), immune], -1),
    )
