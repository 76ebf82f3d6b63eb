"""Fitting an imputation: first without some known cells, to score and weigh its members, and then on all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.loop import Budget, Run, deferred_interrupt, run
from torchopt_lab.core.precision import solving
from torchopt_lab.core.result import Result, Status, status_where
from torchopt_lab.imputation import holdout, low_rank
from torchopt_lab.imputation.autoregression import Autoregression, supported_lags
from torchopt_lab.imputation.conditional import Gaussians
from torchopt_lab.imputation.gaussian import GaussianEM
from torchopt_lab.imputation.mixtures import Mixtures
from torchopt_lab.imputation.model import USUAL_WEIGHTS, Imputation
from torchopt_lab.imputation.problem import Coding
from torchopt_lab.imputation.stacking import stacked_weights
from torchopt_lab.imputation.timeline import Timeline
from torchopt_lab.imputation.warp import Warp

TOL, MAX_ITER = 5e-3, 200
_LOW_RANK_TOL = 1e-3
_SIZES = (4, 8, 16)
"""The components of the mixtures."""
_FIRST_STEPS, _LATER_STEPS = 3, 5
_FIRST_ROUNDS, _LATER_ROUNDS = 8, 4
"""Of the mixtures and of the autoregression: without the held-out cells, and then with them."""
_WIDEST, _DEAREST_ROW = 200, 5e4
"""Past this width, or this mean cube of a row's holes, a full covariance costs too much."""
_ROWS_PER_COLUMN = 3
"""With fewer, a full covariance is poorly determined."""
_MIXTURE_WORK = 2e7
"""The rows that mixtures are fitted on, times what one costs."""
_START_ROWS = 5000
_LEAST_WEIGHT, _LEAST_GAIN = 0.03, 0.01
"""A member is dropped from a column under the first. A large table keeps the Gaussian alone under the second."""
_CHANCE_GAIN = 6.0
"""Twice a log-likelihood ratio that the best of a few equal members rarely passes."""
_HOLDOUT_STREAM, _START_STREAM = 0, 1


class Errors(NamedTuple):
    """For each column: the RMSE of numbers in their own units, or the share of wrong levels. NaN if none was held."""

    cells: Tensor
    own: Tensor
    baseline: Tensor
    """Of the column's mean, or its commonest level."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ImputationResult(Result[Tensor]):
    """Its solution is each column's weights for the `members`, and its objective the loss of the linear model."""

    members: tuple[str, ...]
    errors: Errors


def fit(
    table: Tensor,
    level_counts: Sequence[int],
    timeline: Timeline | None,
    budget: Budget,
    *,
    share: float,
    rank: int | None,
    seed: int,
) -> tuple[Imputation, ImputationResult]:
    """Every column must hold a value. `share` of the known cells are held out, or fewer in a large table."""
    with solving(table.device), deferred_interrupt(budget):
        coding = Coding.of(table, level_counts)
        coded = coding.encode(table)
        fitter = _Fitter(coding, coded, timeline, rank, seed)
        held = _held_out(table.isnan() | coding.outliers(table), timeline, share, seed)
        model, unknown = None, table.new_full((table.shape[1],), math.nan)
        errors = Errors(held.sum(0), unknown, unknown)
        if held.any():
            model, _ = fitter.fitted(coded.masked_fill(held[:, coding.source], math.nan), None, budget.share(0.6))
            model, errors = _weighed(model, table, coded, held, is_large=len(coded) > fitter.mixture_rows)
        model, ended = fitter.fitted(coded, model, budget)
        model = model.with_support().with_wider_bounds() if "neighbours" in model.members else model
        finished, objective = ended.finished & (budget.remaining > 0), ended.history[-1].objective
        return model, build_result(
            ImputationResult,
            budget,
            ended.history,
            solution=model.weights,
            objective=objective,
            status=status_where(finished, Status.CONVERGED, objective),
            members=model.members,
            errors=errors,
        )


def _held_out(holes: Tensor, timeline: Timeline | None, share: float, seed: int) -> Tensor:
    generator = randomness.stream(seed, _HOLDOUT_STREAM)
    if timeline is None:
        return torch.from_numpy(holdout.like_rows(holes.cpu().numpy(), share, generator)).to(holes.device)
    in_order, is_first = holes[timeline.order].cpu().numpy(), timeline.is_first.cpu().numpy()
    held = torch.from_numpy(holdout.like_stretches(in_order, is_first, share, generator))
    return torch.empty_like(holes).index_copy_(0, timeline.order, held.to(holes.device))


class _Fitter:
    """Chooses the members that a table of this shape supports."""

    def __init__(self, coding: Coding, coded: Tensor, timeline: Timeline | None, rank: int | None, seed: int) -> None:
        self.coding, self.timeline, self.rank, self.seed = coding, timeline, rank, seed
        self.generator, self.has_cells = randomness.stream(seed, _START_STREAM), ~coded.isnan().all(1)
        count, width = int(self.has_cells.sum()), coded.shape[1]
        cubes = coded[self.has_cells].isnan().sum(1).double().pow(3).mean().item()
        self.mixture_rows = min(int(_MIXTURE_WORK / (width**2 + cubes)), 4 * _START_ROWS)
        self.lags = 0 if timeline is None else supported_lags(timeline, width)
        is_narrow = width <= _WIDEST and cubes <= _DEAREST_ROW
        is_tall = width > 1 and min(count, self.mixture_rows) >= max(_ROWS_PER_COLUMN * width, 2 * max(_SIZES))
        supported = {
            "gaussian": is_narrow,
            "mixtures": is_narrow and is_tall,
            "warped": is_narrow and is_tall,
            "neighbours": is_narrow and is_tall,
            "low_rank": not is_narrow or rank is not None or (width > 2 * _ROWS_PER_COLUMN and not is_tall),
            "autoregression": self.lags > 0,
            "interpolation": timeline is not None,
        }
        self.members = tuple(name for name in USUAL_WEIGHTS if supported[name])

    def fitted(self, coded: Tensor, earlier: Imputation | None, budget: Budget) -> tuple[Imputation, Run[Any]]:
        """From the `earlier` fit where there is one, whose weights stay."""
        usual = coded.new_tensor([USUAL_WEIGHTS[name] for name in self.members])
        weights = (usual / usual.sum()).repeat(self.coding.fences.shape[1], 1)
        model = replace(earlier or Imputation(self.coding, coded, self.timeline, self.members, weights), rows=coded)
        used = {name for name, weight in zip(self.members, model.weights.sum(0).tolist(), strict=True) if weight}
        used, rows = used | {model.drawn_from}, coded[self.has_cells]
        if "low_rank" in used or "gaussian" not in self.members:
            parameters, result = low_rank.fit(rows, self.rank, self.seed, budget.share(0.5).aiming_at(_LOW_RANK_TOL))
            ended: Run[Any] = Run(None, result.status == Status.CONVERGED, result.history)
            model = replace(model, low_rank=parameters)
        if "gaussian" in self.members:
            ended = self._gaussian(rows, model.gaussian, budget.share(0.5))
            model = replace(model, gaussian=ended.state.gaussian)
        sample = self._sample(rows, self.mixture_rows)
        mixtures: dict[str, Any] = {
            name: self._mixtures(sample, model, name, budget) if name in used else None
            for name in ("mixtures", "warped")
        }
        model = replace(model, **mixtures)
        if self.timeline is not None and "autoregression" in used:
            start = self.timeline.interpolated(coded, torch.zeros_like(coded))
            rounds = _FIRST_ROUNDS if earlier is None else _LATER_ROUNDS
            settings = self.timeline, self.lags, self.coding.floor, rounds, self.generator, budget
            model = replace(model, autoregression=Autoregression.fit(coded, start, *settings, model.autoregression))
        if earlier is None:
            model = replace(model, drawn_from="autoregression" if self.lags else self.members[0])
        return model, ended

    def _sample(self, rows: Tensor, count: int) -> Tensor:
        return rows if len(rows) <= count else rows[randomness.subset(self.generator, len(rows), count, rows.device)]

    def _gaussian(self, rows: Tensor, start: Gaussians | None, budget: Budget) -> Run[Any]:
        if start is None and len(rows) > 2 * _START_ROWS:
            start = self._gaussian(self._sample(rows, _START_ROWS), None, budget.share(0.3)).state.gaussian
        return run(GaussianEM.of(rows, self.coding.floor, start), budget)

    def _mixtures(self, rows: Tensor, model: Imputation, name: str, budget: Budget) -> Mixtures:
        mixtures, steps = getattr(model, name), _LATER_STEPS
        if mixtures is None:
            assert model.gaussian is not None
            gaussian, steps = model.gaussian, _FIRST_STEPS
            completed = Mixtures.of_one(gaussian).fills(rows, None)
            warp = Warp.of(rows, self.coding.is_indicator) if name == "warped" else None
            if warp is not None:
                completed = warp.apply(self.coding.in_range(completed).where(rows.isnan(), rows))
                solver = GaussianEM.of(
                    warp.apply(rows), self.coding.floor, GaussianEM.moments(completed, self.coding.floor)
                )
                gaussian = solver.step(solver.start(), budget).gaussian
            mixtures = Mixtures.around(completed, gaussian, _SIZES, self.generator, warp)
        blocks = mixtures.blocks(rows)
        for _ in range(steps):
            mixtures = mixtures.stepped(blocks)
            if budget.remaining == 0:
                break
        return mixtures


def _weighed(
    model: Imputation, table: Tensor, coded: Tensor, held: Tensor, *, is_large: bool
) -> tuple[Imputation, Errors]:
    """`model` has not seen the `held` cells."""
    coding, members, counts = model.coding, model.members, held.sum(0)
    rows = held.any(1) | (model.timeline is not None)
    asked = model.rows if rows.all() or not is_large else model.rows[rows]
    estimates = torch.stack(
        [own[rows] if asked is model.rows else own for own in model.estimates(asked, model.timeline).values()], 2
    )
    held, table = held[rows], table[rows]
    misses = (estimates - coded[rows][..., None]).where(held[:, coding.source, None], 0.0)
    # For a category this is the Brier score, as a share of that of its plain frequencies.
    shares = coding.spread.square().where(coding.is_indicator, 1.0)
    shares /= coding.by_source(shares)[coding.source]
    products = coding.by_source(torch.einsum("npa,npb->abp", misses, misses) * shares).permute(2, 0, 1)
    weights = stacked_weights(products, counts, model.weights[0])
    weights = weights.where(weights >= _LEAST_WEIGHT, 0.0)
    weights /= weights.sum(1, keepdim=True)
    alone = dict(zip(members, products.diagonal(0, 1, 2).sum(0).tolist(), strict=True))
    blended = torch.einsum("qa,qab,qb->q", weights, products, weights)
    # The gain over the first member, the Gaussian, in units of what chance gives.
    gain = counts * (products[:, 0, 0] / blended).log().nan_to_num(0.0)
    model = replace(model, straightness=(2 - gain / _CHANCE_GAIN).clamp(0, 1)[coding.source])
    if is_large and alone.get("gaussian", math.inf) <= (1 + _LEAST_GAIN) * blended.sum():
        weights = torch.zeros_like(weights).index_fill_(1, counts.new_zeros(1), 1.0)
    blend = (estimates * weights[coding.source]).sum(2)
    is_category = coding.by_source(coding.is_indicator.to(table.dtype)) > 0

    def error(guess: Tensor) -> Tensor:
        apart = (coding.decode(guess) - table).where(held, 0.0)
        size = apart.abs().amax(0).clamp(min=torch.finfo(table.dtype).tiny)
        rmse = ((apart / size).square().sum(0) / counts).sqrt() * size
        return torch.where(is_category, (apart != 0).sum(0).to(table.dtype) / counts, rmse)

    errors = Errors(counts, error(blend), error(model.rows.nanmean(0).nan_to_num().expand_as(blend)))
    return replace(model, weights=weights, drawn_from=_best_for_draws(alone, model)), errors


def _best_for_draws(errors: dict[str, float], model: Imputation) -> str:
    """The Gaussian's draws are the best understood, and warped ones keep a skewed column's shape."""
    handicaps = {"gaussian": 1.0, "mixtures": 1.04, "warped": 1.04, "low_rank": 1.04, "autoregression": 1.0}
    if model.warped is not None and model.warped.warp is not None and model.warped.warp.bends:
        handicaps["warped"] = 0.96
    return min((name for name in errors if name in handicaps), key=lambda name: errors[name] * handicaps[name])
