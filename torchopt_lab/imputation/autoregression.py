"""A vector autoregression, which fills a hole from the rows before and after it and from the rest of its own.

With a filter A that whitens the series, the holes' mean minimises |A x|^2, and a draw minimises |A x - e|^2 for white
noise e. The fit is stochastic EM: it draws the holes, and takes the covariance of a sliding window.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.state import checkpointed
from torchopt_lab.imputation.timeline import Grid, Timeline
from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient_within

_MOST_LAGS, _MOST_INPUTS, _ROWS_PER_INPUT = 12, 240, 12
_FITTED_ROWS = 20_000
_RIDGE_ROWS = 0.5
"""For each input, the prior adds a variable's own residual variance with so many rows' weight."""
_DRAW_TOL, _MEAN_TOL, _DRAW_STEPS, _MEAN_STEPS = 1e-2, 1e-4, 60, 1000


def supported_lags(timeline: Timeline, width: int) -> int:
    """0 if the series are too short, or the table too wide."""
    lengths = timeline.grid(timeline.usual_step, 1).lengths
    for lags in range(min(_MOST_LAGS, _MOST_INPUTS // width), 0, -1):
        windows = int((lengths - lags).clamp(min=0).sum())
        if windows >= _ROWS_PER_INPUT * lags * width and 2 * windows >= lengths.sum():
            return lags
    return 0


@checkpointed()
class Autoregression(NamedTuple):
    mean: Tensor
    whitener: Tensor
    """The inverse Cholesky factor of a window's covariance, with the oldest row first."""
    step: float
    """The time between rows."""

    @classmethod
    def fit(
        cls,
        coded: Tensor,
        start: Tensor,
        timeline: Timeline,
        lags: int,
        floor: Tensor,
        rounds: int,
        generator: np.random.Generator,
        budget: Budget,
        earlier: "Autoregression | None" = None,
        *,
        bootstrap: bool = False,
    ) -> "Autoregression":
        """From the fills `start`. With `bootstrap` the windows get random weights, for a draw of the model itself."""
        step = timeline.usual_step
        grid = timeline.grid(step, lags + 1)
        holes, filled = grid.spread(coded, math.nan).isnan(), grid.spread(start, 0.0)
        if len(filled) > _FITTED_ROWS:
            kept = grid.starts < _FITTED_ROWS - lags
            starts = grid.starts[kept]
            grid = Grid(grid.places, starts, torch.minimum(grid.lengths[kept], _FITTED_ROWS - starts))
            holes, filled = holes[: int(grid.lengths.sum())], filled[: int(grid.lengths.sum())]
        weights = (grid.depths >= lags)[lags:].to(coded.dtype)
        if bootstrap:
            weights *= -randomness.uniform(generator, tuple(weights.shape), weights).log()
        model, average = earlier, None
        for done in range(rounds):
            if model is not None:
                filled = model._solved(filled, holes, grid, generator)
            mean = filled.mean(0)
            windows = _windows(filled - mean, lags + 1)
            covariance = (windows.T * (weights / weights.sum())) @ windows
            # The later rounds are averaged, which takes out most of the draws' noise.
            average = covariance if average is None else average.lerp(covariance, 1 / max(done + 1 - rounds // 2, 1))
            model = cls(mean, _whitener(average, floor, weights.sum()), step)
            if budget.remaining == 0:
                break
        assert model is not None
        return model

    @property
    def lags(self) -> int:
        return len(self.whitener) // len(self.mean) - 1

    def fills(
        self, coded: Tensor, start: Tensor, timeline: Timeline, generator: np.random.Generator | None = None
    ) -> Tensor:
        """The holes' means, or with a generator a draw of them."""
        grid = timeline.grid(self.step, self.lags + 1)
        holes = grid.spread(coded, math.nan).isnan()
        return self._solved(grid.spread(start, 0.0), holes, grid, generator, exact=True)[grid.places]

    def _solved(
        self, filled: Tensor, holes: Tensor, grid: Grid, generator: np.random.Generator | None, *, exact: bool = False
    ) -> Tensor:
        width, lags, pad = len(self.mean), self.lags, torch.nn.functional.pad
        opening, forward = self.whitener[:-width, :-width], self.whitener[-width:].T
        backward = forward.reshape(lags + 1, width, width).flip(0).mT.reshape(-1, width)
        is_deep = (grid.depths >= lags)[lags:, None].to(filled.dtype)
        heads = (grid.starts[:, None] + torch.arange(lags, device=filled.device)).flatten()
        is_hole = holes.to(filled.dtype)

        def whitened(rows: Tensor) -> tuple[Tensor, Tensor]:
            return _windows(rows, lags + 1) @ forward, rows[heads].view(len(grid.starts), -1) @ opening.T

        def adjoint(deep: Tensor, early: Tensor) -> Tensor:
            image = _windows(pad(deep * is_deep, (0, 0, lags, lags)), lags + 1) @ backward
            return image.index_add_(0, heads, (early @ opening).view(-1, width)).mul_(is_hole)

        residuals = whitened(filled - self.mean)
        if generator is not None:
            residuals = tuple(own - randomness.normal(generator, tuple(own.shape), own) for own in residuals)  # type: ignore[assignment]
        diagonal = forward.square().sum(1).view(-1, width).sum(0)
        tol, steps = (_MEAN_TOL, _MEAN_STEPS) if exact else (_DRAW_TOL, _DRAW_STEPS)
        change, _ = conjugate_gradient_within(
            lambda rows: adjoint(*whitened(rows[0]))[None], -adjoint(*residuals)[None], diagonal, tol, steps
        )
        return filled + change[0]


def _windows(rows: Tensor, length: int) -> Tensor:
    return rows.flatten().unfold(0, length * rows.shape[1], rows.shape[1]).contiguous()


def _whitener(covariance: Tensor, floor: Tensor, count: Tensor) -> Tensor:
    floored = covariance + torch.diag(floor.repeat(len(covariance) // len(floor)).clamp(min=1e-6))
    residual = 1 / torch.linalg.inv_ex(floored).inverse.diagonal()
    factor = torch.linalg.cholesky_ex(floored + torch.diag(residual * (_RIDGE_ROWS * len(floored) / count))).L
    return torch.linalg.solve_triangular(factor, torch.diag(torch.ones_like(residual)), upper=False)
