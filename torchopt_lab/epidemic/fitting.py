"""Fitting many regions from several starts. A region that cannot be fitted is set aside, and the others go on."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Record, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.epidemic.gradient import attach
from torchopt_lab.epidemic.loss import UNKNOWNS, Loss, Targets
from torchopt_lab.epidemic.marquardt import Marquardt
from torchopt_lab.epidemic.model import Compartments, Parameters
from torchopt_lab.epidemic.reports import (
    REASONS,
    RECENT_DAYS,
    WEEK,
    Obstacle,
    Reports,
    Window,
    last_window,
    refuse_daily_counts,
)

_BYTES_PER_START_AND_DAY = 4000


class Fit(NamedTuple):
    """The model of each region, in float64. A skipped region holds NaN."""

    parameters: Parameters
    initial: Compartments
    """On model day 0, the first of the region's window."""
    today: Tensor
    """The model day of the series' last column."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(Result[Fit]):
    """What `DELPHI.fit` returns. `objective` is each region's loss; a local minimum has no bound."""

    skipped: dict[int, str]
    """Why each region with the status FAILED was not fitted, by its place in the flattened batch."""
    unknowns: Tensor
    """(..., 12), the fit in the optimiser's own terms, which `warm_start` reads."""


class Recent(NamedTuple):
    """What a forecast needs of the reports. The axis of length 2 holds cases and deaths."""

    anchor: Tensor
    """(..., 2), the totals of the last full report."""
    latest: Tensor
    """(..., 2), the last figure of each series, which may be later."""
    weekly: Tensor
    """(..., 2), what the week before the last full report added, as reported."""
    daily: Tensor
    """(..., 2, 28), the last days' additions without falls and backlogs; NaN before the window."""
    silence: Tensor


class Fitter(NamedTuple):
    loss: Loss
    window: int
    starts: int
    seed: int

    def fit(self, reports: Reports, budget: Budget, warm_start: FitResult | None = None) -> tuple[FitResult, Recent]:
        count, _, days = reports.totals.shape
        size = _BYTES_PER_START_AND_DAY * count * self.starts * min(self.window, days)
        checks.check_memory("The fit", size, "Fit fewer regions, dates or starts at a time.")
        window = last_window(reports.totals, reports.population, self.window, self.loss.detection)
        refuse_daily_counts(window)
        usable = (window.obstacle == Obstacle.NONE).nonzero()[:, 0]
        kept = window.take(usable)
        targets = self.loss.targets(kept)
        starts = self._starts(reports, warm_start)[usable]
        unknowns, objective, finished, history = self._minimise(targets, starts, budget)
        parameters, initial = self.loss.model(attach(self.loss, unknowns.T, targets), targets)

        def placed(part: Tensor, fill: float = torch.nan) -> Tensor:
            whole = part.new_full((count, *part.shape[1:]), fill).index_put((usable,), part)
            return whole.reshape(reports.shape + part.shape[1:])

        today = (kept.length + kept.silence).double()
        obstacles = enumerate(window.obstacle.tolist())
        result = FitResult(
            solution=Fit(Parameters(*map(placed, parameters)), Compartments(*map(placed, initial)), placed(today)),
            objective=placed(objective),
            status=placed(status_where(finished, Status.CONVERGED, objective), Status.FAILED),
            iterations=len(history),
            seconds=budget.seconds,
            history=tuple(row._replace(objective=placed(row.objective), error=placed(row.error)) for row in history),
            interrupted=budget.interrupted,
            skipped={region: REASONS[obstacle] for region, obstacle in obstacles if obstacle},
            unknowns=placed(unknowns),
        )
        return result, Recent(*(placed(part.detach()) for part in _recent(kept)))

    def _starts(self, reports: Reports, warm_start: FitResult | None) -> Tensor:
        """The middle of the ranges and then random points, the same for all regions so that batching is harmless."""
        starts = randomness.normal(randomness.stream(self.seed), (self.starts, UNKNOWNS), reports.totals)
        starts[0] = 0
        starts = starts.expand(len(reports.totals), -1, -1)
        if warm_start is None:
            return starts
        if not isinstance(warm_start, FitResult) or warm_start.objective.shape != reports.shape:
            raise InputError("warm_start must be the result of an earlier fit of the same regions.")
        return torch.cat([warm_start.unknowns.to(starts).nan_to_num().view(-1, 1, UNKNOWNS), starts], 1)

    def _minimise(
        self, targets: Targets, starts: Tensor, budget: Budget
    ) -> tuple[Tensor, Tensor, Tensor, tuple[Record, ...]]:
        if not len(starts):
            return starts[:, 0], starts[:, 0, 0], starts[:, 0, 0].bool(), ()
        with solving(starts.device):
            outcome = run(Marquardt(self.loss, Targets(*(part.detach() for part in targets)), starts), budget)
            best = outcome.state.walkers.best(1)
        return best.answer[:, 0], outcome.history[-1].objective, best.error[:, 0] <= budget.tol, outcome.history


def _recent(window: Window) -> Recent:
    days = window.length[:, None] + torch.arange(-RECENT_DAYS, 1, device=window.length.device)
    totals = window.on_day(window.totals, days)
    daily = window.on_day(window.steady, days).diff().masked_fill(days[:, None, :-1] < 0, torch.nan)
    weekly = (totals[..., -1] - totals[..., -1 - WEEK]).clamp(min=0)
    return Recent(totals[..., -1], window.latest, weekly, daily, window.silence.double())
