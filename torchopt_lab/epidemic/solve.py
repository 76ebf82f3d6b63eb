"""Fitting many regions from several starts. A region that cannot be fitted is set aside, and the others go on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.loop import Budget, Run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.prepared import Prepared
from torchopt_lab.core.result import Record, Result, Status, status_where
from torchopt_lab.epidemic.gradient import attach
from torchopt_lab.epidemic.marquardt import Marquardt, MarquardtState
from torchopt_lab.epidemic.model import Compartments, Parameters
from torchopt_lab.epidemic.problem import LOSSES, UNKNOWNS, Loss, Targets
from torchopt_lab.epidemic.reports import (
    LEAST_DAYS,
    REASONS,
    Obstacle,
    Recent,
    Reports,
    Window,
    last_window,
    recent_reports,
    refuse_daily_counts,
)
from torchopt_lab.epidemic.simulate import MAX_DAYS, check_detection

_BYTES_PER_START_AND_DAY = 4000
"""A start is simulated in 13 copies, which leaves each about 40 float64 numbers a day."""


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


class Settings(NamedTuple):
    loss: Loss
    window: int
    starts: int
    seed: int


def read_settings(window: int, loss: str, detection: float, starts: int, seed: int) -> Settings:
    return Settings(
        Loss(checks.one_of("loss", loss, LOSSES), check_detection(detection)),
        checks.whole_number("window", window, LEAST_DAYS, MAX_DAYS),
        checks.whole_number("starts", starts, 1),
        checks.whole_number("seed", seed, 0),
    )


class Regions(NamedTuple):
    """The regions that can be fitted, and where they stand in the user's batch."""

    window: Window
    places: Tensor
    """In the flattened batch."""
    shape: torch.Size
    skipped: dict[int, str]

    def in_batch(self, values: Tensor, fill: float = torch.nan) -> Tensor:
        """One row for each fitted region, as the user's batch with `fill` for the others."""
        own = values.shape[1:]
        whole = values.new_full((self.shape.numel(), *own), fill).index_put((self.places,), values)
        return whole.reshape(self.shape + own)


def solve(
    settings: Settings, reports: Reports, budget: Budget, warm_start: FitResult | None = None
) -> tuple[FitResult, Recent]:
    """The fit, and what a forecast from it needs of the reports."""
    if warm_start is not None and not (
        isinstance(warm_start, FitResult) and warm_start.objective.shape == reports.shape
    ):
        raise InputError("warm_start must be the result of an earlier fit of the same regions.")
    regions = usable_regions(settings, reports)
    if len(regions.places):
        result = prepare(settings, regions, budget, warm_start).solve()
    else:
        targets, no_unknowns = settings.loss.targets(regions.window), reports.totals.new_empty(0, UNKNOWNS)
        result = _result(settings.loss, regions, targets, no_unknowns, no_unknowns[:, 0].bool(), (), budget)
    return result, Recent(*(regions.in_batch(field.detach()) for field in recent_reports(regions.window)))


def usable_regions(settings: Settings, reports: Reports) -> Regions:
    count, _, days = reports.totals.shape
    size = _BYTES_PER_START_AND_DAY * count * settings.starts * min(settings.window, days)
    checks.check_memory("The fit", size, "Fit fewer regions, dates or starts at a time.")
    window = last_window(reports.totals, reports.population, settings.window, settings.loss.detection)
    refuse_daily_counts(window)
    places = (window.obstacle == Obstacle.NONE).nonzero()[:, 0]
    skipped = {region: REASONS[obstacle] for region, obstacle in enumerate(window.obstacle.tolist()) if obstacle}
    return Regions(window.take(places), places, reports.shape, skipped)


def prepare(
    settings: Settings, regions: Regions, budget: Budget, warm_start: FitResult | None = None
) -> Prepared[FitResult]:
    """For at least one region."""
    targets, device = settings.loss.targets(regions.window), regions.places.device
    detached = Targets(*(field.detach() for field in targets))
    solver = Marquardt(settings.loss, detached, _starts(settings, regions, warm_start))

    def finish(ended: Run[MarquardtState]) -> FitResult:
        with solving(device):
            best = solver.best_starts(ended.state.iterates, 1)
        return _result(settings.loss, regions, targets, best.best_x, best.error <= budget.tol, ended.history, budget)

    return Prepared(solver, finish, budget, device)


def _starts(settings: Settings, regions: Regions, warm_start: FitResult | None) -> Tensor:
    """The middle of the ranges and then random points, the same for all regions so that batching is harmless."""
    starts = randomness.normal(randomness.stream(settings.seed), (settings.starts, UNKNOWNS), regions.window.totals)
    starts[0] = 0
    starts = starts.expand(len(regions.places), -1, -1)
    if warm_start is None:
        return starts
    earlier = warm_start.unknowns.to(starts).nan_to_num().view(-1, 1, UNKNOWNS)
    return torch.cat([earlier[regions.places], starts], 1)


def _result(
    loss: Loss,
    regions: Regions,
    targets: Targets,
    unknowns: Tensor,
    converged: Tensor,
    history: Sequence[Record],
    budget: Budget,
) -> FitResult:
    in_batch = regions.in_batch
    parameters, initial = loss.model(attach(loss, unknowns.T, targets), targets)
    today = (regions.window.length + regions.window.silence).double()
    objective = history[-1].objective if history else unknowns.new_empty(0)
    return build_result(
        FitResult,
        budget,
        [row._replace(objective=in_batch(row.objective), error=in_batch(row.error)) for row in history],
        solution=Fit(Parameters(*map(in_batch, parameters)), Compartments(*map(in_batch, initial)), in_batch(today)),
        objective=in_batch(objective),
        status=in_batch(status_where(converged, Status.CONVERGED, objective), Status.FAILED),
        skipped=regions.skipped,
        unknowns=in_batch(unknowns),
    )
