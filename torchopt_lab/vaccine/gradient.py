"""The gradient of the health cost in the doses, which is the linear model that the integer program minimises.

One backward pass through the simulator gives it for every region, age and day. The `gradient` method differentiates
all of the simulation. The `published` one holds the number of infectious people fixed, and so misses the infections
that a dose prevents in others. A plan itself has no gradient: its sites are a discrete choice.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchopt_lab.vaccine.problem import Problem
from torchopt_lab.vaccine.simulate import simulate


class LinearModelOfDoses(NamedTuple):
    gradient: np.ndarray
    """(regions, ages, days), the change in the health cost for each dose."""
    survival: np.ndarray
    """(regions, ages, days), the fraction of the first day's eligible people who are not yet infected."""
    eligible: np.ndarray
    """(regions, ages), on the first day."""


def linearise(problem: Problem, doses: np.ndarray) -> LinearModelOfDoses:
    campaign, outlook = problem.campaign, problem.outlook
    given = torch.from_numpy(doses).to(outlook.mortality).requires_grad_()
    frozen = campaign.method == "published"
    with torch.enable_grad():
        # Uncapped, or a group that is used up would seem to gain nothing from earlier doses.
        outcome = simulate(outlook, given, campaign.effectiveness, campaign.blocking, capped=False, frozen=frozen)
        (gradient,) = torch.autograd.grad(problem.health_cost(outcome), given, materialize_grads=True)
    spared = 1 - outcome.risk.detach().cpu().numpy()
    survival = np.concatenate([np.ones_like(spared[..., :1]), spared[..., :-1].cumprod(-1)], -1)
    eligible = outlook.susceptible.cpu().numpy() * campaign.admitted(doses.shape[1])
    return LinearModelOfDoses(gradient.cpu().numpy(), survival, eligible)
