"""Levenberg-Marquardt for min_x f(x) = |r(x)|^2, from every start of every region at once.

With J the Jacobian of r at x, and the damping lambda, an iteration is (Nocedal and Wright, section 10.3)

    (J'J + lambda I) p = -J'r                          the step
    rho = (f(x) - f(x + p)) / (f(x) - |r + J p|^2)     actual over predicted reduction

If rho > 0, x moves to x + p and lambda is multiplied by 1 - (2 rho - 1)^3 (Nielsen's rule). Otherwise lambda grows.

The loss has long curved valleys. So an uphill step is accepted too, if its angle to the last one satisfies
(1 - cos(angle))^2 f(x + p) < the lowest f so far (Transtrum and Sethna's bold acceptance). That nearly halves the
number of steps. Each start has its own damping, so none affects another.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core.loop import Budget, Measure
from torchopt_lab.core.nested import put_items, take_items
from torchopt_lab.epidemic.problem import UNKNOWNS, Loss, Targets

_DIFFERENCE_STEP = 1e-7
"""Of the forward differences. Near the root of float64's precision, truncation and rounding errors are both small."""
_LEAST_DAMPING = 1e-9
"""Keeps J'J + lambda I invertible where the data do not determine an unknown."""
_STALLED_DAMPING = 1e8
"""Past this, not even a tiny step along the gradient has reduced the loss, so the point counts as stationary."""
_TEST_DAMPING = 1e-2
"""The most damping in the stopping test, so that a step which is short only from damping does not end the search."""
_LEAST_DAMPING_FACTOR = 0.15
"""A floor on Nielsen's factor, which would reach zero where the linear model is exact."""
_UPHILL_FACTOR, _REJECTED_FACTOR = 2, 4
"""Of the damping, after an uphill step and after a rejected one. The first is Nielsen's factor at rho = 0."""
_HALVING_PERIOD = 4
"""After each this many steps only the better half of a region's starts goes on, so that poor starts cost little."""
_EXACT_LOSS = 1e-6
"""A loss this small is an exact fit, against which relative progress means nothing."""


class Iterates(NamedTuple):
    """One row for each start. A region's starts are adjacent, and all regions have equally many."""

    x: Tensor
    gram: Tensor
    """[r J]' [r J] at x, which holds f = r'r, J'r and J'J."""
    damping: Tensor
    last_step: Tensor
    error: Tensor
    """The reduction that a nearly undamped step predicts, relative to the loss."""
    best_x: Tensor
    """Where the start converged, or else the lowest point that it has seen."""
    best_loss: Tensor


class MarquardtState(NamedTuple):
    iterates: Iterates
    steps: int


class Marquardt:
    def __init__(self, loss: Loss, targets: Targets, starts: Tensor) -> None:
        """`starts` is (regions, starts, 12)."""
        self.loss, self.targets, self.starts, self.regions = loss, targets, starts, len(starts)
        self.identity = torch.eye(UNKNOWNS, dtype=starts.dtype, device=starts.device)
        self.perturbations = torch.nn.functional.pad(_DIFFERENCE_STEP * self.identity, (1, 0))[..., None]

    def start(self) -> MarquardtState:
        x = self.starts.flatten(0, 1)
        region = torch.arange(len(x), device=x.device) // self.starts.shape[1]
        gram, ones = self._gram(x, region), x.new_ones(len(x))
        iterates = Iterates(
            x, gram, ones, last_step=torch.zeros_like(x), error=ones * torch.inf, best_x=x, best_loss=gram[:, 0, 0]
        )
        return MarquardtState(iterates, 0)

    def step(self, state: MarquardtState, budget: Budget) -> MarquardtState:
        iterates, steps = state
        starts = len(iterates.x) // self.regions
        if steps and steps % _HALVING_PERIOD == 0 and starts > 1:
            starts = (starts + 1) // 2
            iterates = self.best_starts(iterates, starts)
        rows = len(iterates.x)
        unfinished = (iterates.error > budget.tol).nonzero()[:, 0]
        region = unfinished // starts
        if len(unfinished) == rows:
            iterates = self._iterate(iterates, region, budget.tol)
        elif len(unfinished):  # Halving may have dropped the last unfinished start.
            moved = self._iterate(take_items(iterates, unfinished, rows), region, budget.tol)
            iterates = put_items(iterates, unfinished, rows, moved)
        return MarquardtState(iterates, steps + 1)

    def measure(self, state: MarquardtState) -> Measure:
        loss = state.iterates.best_loss.view(self.regions, -1).amin(1)
        error = state.iterates.error.view(self.regions, -1).amax(1)
        return Measure(loss * self.targets.unit.square(), error)

    def best_starts(self, iterates: Iterates, count: int) -> Iterates:
        """The `count` starts of each region that have reached the lowest loss."""
        rows = len(iterates.x)
        order = iterates.best_loss.view(self.regions, -1).argsort(dim=1, stable=True)[:, :count]
        first_rows = torch.arange(0, rows, rows // self.regions, device=order.device)
        return take_items(iterates, (first_rows[:, None] + order).flatten(), rows)

    def _iterate(self, old: Iterates, region: Tensor, tol: float) -> Iterates:
        step, predicted_reduction = self._damped_step(old.gram, old.damping)
        trial_x = old.x + step
        trial_gram = self._gram(trial_x, region)
        trial_loss = trial_gram[:, 0, 0]
        rho = (old.gram[:, 0, 0] - trial_loss) / predicted_reduction

        downhill = rho > 0
        cosine = torch.cosine_similarity(step, old.last_step, 1)
        accepted = downhill | ((1 - cosine).clamp(max=1).square() * trial_loss < old.best_loss)
        x = torch.where(accepted[:, None], trial_x, old.x)
        gram = torch.where(accepted[:, None, None], trial_gram, old.gram)
        last_step = torch.where(accepted[:, None], step, old.last_step)

        nielsen_factor = (1 - (2 * rho - 1) ** 3).clamp(min=_LEAST_DAMPING_FACTOR)
        factor = torch.where(downhill, nielsen_factor, torch.where(accepted, _UPHILL_FACTOR, _REJECTED_FACTOR))
        damping = (old.damping * factor).clamp(min=_LEAST_DAMPING)

        loss = gram[:, 0, 0]
        _, remaining_reduction = self._damped_step(gram, damping.clamp(max=_TEST_DAMPING))
        error = (remaining_reduction / (loss + _EXACT_LOSS)).masked_fill(damping > _STALLED_DAMPING, 0.0)
        is_best = (loss < old.best_loss) | (error <= tol)
        best_x, best_loss = torch.where(is_best[:, None], x, old.best_x), torch.where(is_best, loss, old.best_loss)
        return Iterates(x, gram, damping, last_step, error, best_x, best_loss)

    def _damped_step(self, gram: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """p, and its predicted reduction f - |r + J p|^2 = p'(lambda p - J'r)."""
        Jr, JJ = gram[:, 1:, 0], gram[:, 1:, 1:]
        step = torch.linalg.solve_ex(JJ + damping[:, None, None] * self.identity, -Jr).result
        return step, (step * (damping[:, None] * step - Jr)).sum(1)

    def _gram(self, x: Tensor, region: Tensor) -> Tensor:
        """One simulation of x and 12 perturbed copies gives r and J. A breakdown has an infinite loss."""
        with torch.inference_mode():
            columns = self.loss.residuals(x.T[:, None] + self.perturbations, self.targets.take(region))
            columns[:, 1:].sub_(columns[:, :1]).div_(_DIFFERENCE_STEP)
            columns = columns.permute(2, 0, 1).contiguous()
        gram = columns.mT @ columns
        return gram.masked_fill(~gram.sum((1, 2), keepdim=True).isfinite(), torch.inf)
