"""Prediction intervals from the errors of backtests.

An error is the log ratio of what was added after the forecast date to what was forecast. Divided by its usual size,
which depends on the horizon and on how busy the region is, it has about the same distribution everywhere. For h days
ahead and a forecast of m a day, the usual size is

    sqrt(noise / h + steady + h) * min(m + 1, 5000)^-0.17.
"""

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError

QUANTILES = {
    0.5: ((-0.101, 0.185), (-0.053, 0.065)),
    0.8: ((-0.247, 0.329), (-0.115, 0.122)),
    0.9: ((-0.360, 0.425), (-0.158, 0.167)),
    0.95: ((-0.463, 0.517), (-0.202, 0.212)),
}
"""The low and high quantiles of scaled errors, for cases and for deaths, as `scripts/bench epidemic` prints them."""
_NOISE, _STEADY = [[16.0], [75.0]], [[0.0], [15.0]]
"""Of the usual size, for cases and for deaths. Chosen by backtests on the US states."""
_BUSIEST, _BUSY_POWER = 5000, -0.17
"""Busier regions have smaller relative errors, up to this daily count. Chosen by the same backtests."""
_LEAST_FORECASTS = 20
"""With fewer, the 5% tail of a 90% interval would hold less than one forecast."""


def check_level(level: float) -> float:
    if not isinstance(level, float) or level not in QUANTILES:
        raise InputError(f"level must be one of {', '.join(map(str, QUANTILES))}, not {level!r}.")
    return level


def usual_size(added: Tensor, horizon: Tensor) -> Tensor:
    """For forecasts (..., 2, days). Reporting noise dominates the first days, and a wrong trend the later ones."""
    by_horizon = (added.new_tensor(_NOISE) / horizon + added.new_tensor(_STEADY) + horizon).sqrt()
    by_count = (added / horizon + 1).clamp(max=_BUSIEST) ** _BUSY_POWER
    return by_horizon * by_count


def scaled_errors(actual: Tensor, added: Tensor, size: Tensor) -> Tensor:
    return ((actual.clamp(min=0) + 1) / (added + 1)).log() / size


def quantiles_of(errors: Tensor, level: float) -> Tensor:
    """(2, 2) from scaled errors (..., 2, days), with NaN where there is none."""
    forecasts = int((~errors.isnan()).any(-1).reshape(-1, 2).sum(0).min())
    if forecasts < _LEAST_FORECASTS:
        raise InputError(
            f"The backtest holds {forecasts} forecast(s), but intervals need at least {_LEAST_FORECASTS}. "
            "Test more dates or regions, or keep the built-in intervals."
        )
    ordered = [series[~series.isnan()].sort().values for series in errors.unbind(-2)]
    tails = [int(len(series) * (1 - level) / 2) for series in ordered]
    return torch.stack([series[[tail, -1 - tail]] for series, tail in zip(ordered, tails, strict=True)])


def bounds(added: Tensor, size: Tensor, quantiles: Tensor) -> tuple[Tensor, Tensor]:
    """Low and high additions. Like any total they never fall, and they hold the forecast between them."""
    low, high = ((added + 1) * (size * side[:, None]).exp() - 1 for side in quantiles.unbind(1))
    return low.minimum(added).clamp(min=0).cummax(-1).values, high.maximum(added).cummax(-1).values
