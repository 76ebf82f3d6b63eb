"""The search for a plan: linearise the simulator, solve the integer program, and simulate its answer.

Without blocking, the objective is linear in the doses and one round is exact. With it, the answers of successive
rounds oscillate. Plans with the same site counts can be mixed, so the search then holds the best counts found, and
takes Frank-Wolfe steps whose length is chosen by simulation.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.allocation import Allocation, Effects, Terms, allocate, stake
from torchopt_lab.vaccine.campaign import Campaign
from torchopt_lab.vaccine.outlook import Outlook, read_outlook
from torchopt_lab.vaccine.simulate import Outcome, simulate
from torchopt_lab.vaccine.siting import Siting

_STEP_LENGTHS = (1.0, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03)


class State(NamedTuple):
    best: Allocation | None = None
    objective: float = math.nan
    bound: float = -math.inf
    error: float = math.nan
    program_gap: float = math.nan
    """The gap of the last integer program that was free to choose the counts."""
    counts_held: bool = False
    infeasible: bool = False


class Search:
    def __init__(self, campaign: Campaign, outlook: Outlook, terms: Terms, siting: Siting) -> None:
        self.campaign, self.outlook, self.terms, self.siting = campaign, outlook, terms, siting
        self.linear = campaign.blocking * campaign.effectiveness == 0
        self.no_doses = np.zeros(outlook.mortality.shape)
        self.unvaccinated = self.simulate(self.no_doses)
        self.worst = self.harm(self.unvaccinated).item()

    def simulate(self, doses: np.ndarray) -> Outcome:
        outlook, given, _ = read_outlook(self.outlook, torch.from_numpy(doses).to(self.outlook.mortality))
        return simulate(outlook, given, self.campaign.effectiveness, self.campaign.blocking)

    def harm(self, outcome: Outcome) -> Tensor:
        return (outcome.deaths + self.campaign.exposure_weight * outcome.infected).sum(-1)

    def start(self) -> State:
        return State()

    def step(self, state: State, budget: Budget) -> State:
        best, terms, weight = state.best, self.terms, self.campaign.distance_weight
        if best is not None and state.counts_held:
            terms = terms._replace(fewest=best.counts, most=best.counts)

        def least_travel(region: int, count: int) -> float:
            return weight * self.siting.best(region, count, budget).bound if weight else 0.0

        effects = self._effects(self.no_doses if best is None else best.doses)
        solved = allocate(terms, effects, least_travel, self.campaign.backend, budget, self.worst)
        if solved.allocation is None:
            return state._replace(infeasible=best is None and solved.status == Status.INFEASIBLE, error=math.nan)
        found, harm = self._simulated(solved.allocation, best)
        travel = weight * self.siting.travel(self.siting.open(found.counts, budget)[1])
        objective, size = harm + travel, stake(self.worst - harm, travel, harm + travel)
        if not state.counts_held:
            state = state._replace(program_gap=max(solved.value - solved.bound, 0) / size)
        if self.linear:
            bound = min(self.worst + solved.bound, objective)
            return state._replace(best=found, objective=objective, bound=bound, error=(objective - bound) / size)
        if best is None:
            return state._replace(best=found, objective=objective, error=math.inf)
        gain = (state.objective - objective) / size
        if gain > 0:
            state = state._replace(best=found, objective=objective)
        error = max(gain, 0) if np.array_equal(found.counts, best.counts) else math.inf
        return state._replace(error=error, counts_held=state.counts_held or gain <= budget.tol)

    def measure(self, state: State) -> Measure:
        objective, error, bound = self.outlook.mortality.new_tensor([state.objective, state.error, state.bound])
        return Measure(objective, error, bound if self.linear else None)

    def _effects(self, doses: np.ndarray) -> Effects:
        campaign, given = self.campaign, torch.from_numpy(doses).to(self.outlook.mortality).requires_grad_()
        frozen = campaign.method == "published"
        with torch.enable_grad():
            # Uncapped, or a group that is used up would seem to gain nothing from earlier doses.
            outcome = simulate(
                self.outlook, given, campaign.effectiveness, campaign.blocking, capped=False, frozen=frozen
            )
            (slope,) = torch.autograd.grad(self.harm(outcome), given, materialize_grads=True)
        spared = 1 - outcome.risk.detach().cpu().numpy()
        survival = np.concatenate([np.ones_like(spared[..., :1]), spared[..., :-1].cumprod(-1)], -1)
        eligible = self.outlook.susceptible.cpu().numpy() * campaign.admitted(doses.shape[1])
        return Effects(slope.cpu().numpy(), survival, eligible)

    def _simulated(self, new: Allocation, old: Allocation | None) -> tuple[Allocation, float]:
        """The best mixture of the two, if they can be mixed, with only the doses that find somebody; and its harm."""
        if old is None or not np.array_equal(old.counts, new.counts):
            old, lengths = new, np.ones(1)
        else:
            lengths = np.array(_STEP_LENGTHS)
        outcome = self.simulate(old.doses + np.multiply.outer(lengths, new.doses - old.doses))
        harm, index = self.harm(outcome).min(0)
        supply = old.supply + lengths[int(index)] * (new.supply - old.supply)
        return Allocation(new.counts, supply, outcome.doses[index].cpu().numpy()), harm.item()
