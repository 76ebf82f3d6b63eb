"""The DELPHI epidemic model: a differentiable simulator that can be fitted to many regions at once."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.core.types import TensorLike
from torchopt_lab.epidemic.backtest import Backtest, backtest, calibrated_forecast
from torchopt_lab.epidemic.forecast import Forecast, project
from torchopt_lab.epidemic.model import DETECTION, Compartments, Parameters
from torchopt_lab.epidemic.policies import PolicyEffects, Scenario, policy_effects
from torchopt_lab.epidemic.reports import Recent, read_reports
from torchopt_lab.epidemic.simulate import Gamma, simulate
from torchopt_lab.epidemic.solve import Fit, FitResult, read_settings, solve

_BUFFERS = ("fitted_parameters", "initial", "today", *Recent._fields)


class DELPHI(StoredModel):
    """The eleven-compartment model of Li's thesis, chapter 5. Calling it simulates; `fit` learns it from reports.

    Everything runs in float64, and leading dimensions are batch dimensions. A fit is a local minimum, and its
    parameters are poorly identified: rely on its curves.

    Args:
        window: The most days before the forecast date that are fitted.
        loss: `weekly`, on the logarithms of weekly additions, or the `published` one on running totals.
        detection: The share of infections that are reported.
        starts: Starting points for each region.
        tol: The relative fall in the loss that another step may still promise.
        max_iter: Levenberg-Marquardt steps.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the starts. Global random state is not touched.

    Raises:
        InputError: If a setting is out of its range.

    References:
        - M. L. Li, doctoral thesis, MIT Operations Research Center, chapter 5: "Forecasting COVID-19 and Analyzing
          the Effect of Government Interventions".
        - M. K. Transtrum and J. P. Sethna, "Improvements to the Levenberg-Marquardt algorithm for nonlinear
          least-squares minimization", 2012. <https://arxiv.org/abs/1201.5885>

    Examples:
        >>> from torchopt_lab.epidemic import Compartments, Parameters
        >>> course = DELPHI()(Parameters(alpha=0.6, t0=30), Compartments(S=1e7, E=1000, I=500), days=60)
        >>> course.cases.shape
        torch.Size([61])
    """

    def __init__(
        self,
        window: int = 60,
        *,
        loss: str = "weekly",
        detection: float = DETECTION,
        starts: int = 4,
        tol: float = 1e-4,
        max_iter: int | None = 300,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._settings = read_settings(window, loss, detection, starts, seed)
        self._limits = Limits(tol, max_iter, time_limit)
        for name in _BUFFERS:
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    @property
    def detection(self) -> float:
        """The share of infections that are reported."""
        return self._settings.loss.detection

    @property
    def fitted(self) -> Fit:
        """The last fit's solution, without a graph."""
        parameters, initial, today = map(self._stored, _BUFFERS[:3])
        return Fit(Parameters(*parameters), Compartments(*initial), today)

    def forward(self, parameters: Parameters, initial: Compartments, days: int, gamma: Gamma = None) -> Compartments:
        """Simulates the epidemic.

        Args:
            parameters: Each region's.
            initial: The people in each compartment on day 0.
            days: How many days to simulate.
            gamma: Replaces the parameters' own response: daily values (..., days + 1), or a function from times (n,)
                to values (..., n), such as a network.

        Returns:
            Every compartment as (..., days + 1), differentiable in all inputs and in their dtype.

        Raises:
            InputError: If the shapes do not broadcast, or a value is out of its range.
        """
        return simulate(parameters, initial, days, gamma, self.detection)

    def fit(
        self,
        cases: TensorLike,
        deaths: TensorLike,
        population: TensorLike | float,
        *,
        warm_start: FitResult | None = None,
    ) -> FitResult:
        """Fits each region, and keeps the fit for `forecast` and `project`.

        Args:
            cases: Daily running totals (..., days), with NaN for missing days. The last column is the forecast date.
            deaths: Likewise.
            population: (...), the people in each region.
            warm_start: An earlier result for the same regions, which is added to the starts.

        Returns:
            The fit, whose solution is differentiable in all three inputs. A region with too little data has the
                status FAILED, and a reason in `skipped`.

        Raises:
            InputError: For negative counts, or for daily counts in place of totals where their falls betray them.
        """
        reports = read_reports(cases, deaths, population)
        result, recent = solve(self._settings, reports, Budget(self._limits), warm_start)
        self._keep(result.solution, recent)
        return result

    def forecast(self, days: int = 14, *, level: float = 0.8, backtest: Backtest | None = None) -> Forecast:
        """Forecasts the running totals from the last fit.

        Args:
            days: How many days after the forecast date.
            level: The share of outcomes that the interval should hold: 0.5, 0.8, 0.9 or 0.95.
            backtest: Your own, whose errors then make the interval. By default backtests on the US states do.

        Returns:
            The totals of cases and of deaths, with the naive forecast and the interval beside them.

        Raises:
            InputError: If the model has not been fitted, or `backtest` holds fewer than 20 forecasts.
        """
        recent = Recent(*map(self._stored, Recent._fields))
        return calibrated_forecast(self.fitted, recent, self.detection, days, level, backtest)

    def backtest(
        self,
        cases: TensorLike,
        deaths: TensorLike,
        population: TensorLike | float,
        origins: Sequence[int],
        days: int = 14,
        *,
        level: float = 0.8,
    ) -> Backtest:
        """Forecasts from earlier dates, seeing nothing later. The model's own fit is left as it is.

        Args:
            cases: As for `fit`.
            deaths: As for `fit`.
            population: As for `fit`.
            origins: The columns to forecast from, each with at least one day after it.
            days: How many days to forecast from each.
            level: Of the intervals.

        Returns:
            The forecasts beside what happened.

        Raises:
            InputError: For reports that `fit` refuses, or origins outside them.
        """
        reports = read_reports(cases, deaths, population)
        return backtest(self._settings, reports, origins, days, level, Budget(self._limits))

    def project(self, days: int, scenario: Scenario | None = None) -> Compartments:
        """Runs the fitted model alone. Compare a scenario with `project(days)`, not with the reports.

        Args:
            days: How many days after the forecast date.
            scenario: A `Switch`, `Sooner` or `NoResponse`. The last two run the whole window again, so day 0
                differs too.

        Returns:
            Every compartment as (..., days + 1), from the forecast date on.

        Raises:
            InputError: If the model has not been fitted.
        """
        return project(self.fitted, self.detection, days, scenario)

    def policy_effects(self, policies: TensorLike) -> PolicyEffects:
        """How much of the infection rate was left under each policy. These are associations, not causes.

        Args:
            policies: (..., days), ending on the forecast date: places in `POLICIES`, or -1 for other days.

        Returns:
            Each policy's share of the rate, its standard error, and the regions and days behind it.

        Raises:
            InputError: If the model has not been fitted, or `policies` does not match its regions.
        """
        fit = self.fitted
        return policy_effects(fit.parameters, fit.today, self._stored("silence"), policies)

    def arguments(self) -> dict[str, Any]:
        loss, window, starts, seed = self._settings
        own = {"window": window, "loss": loss.name, "detection": loss.detection, "starts": starts, "seed": seed}
        return own | asdict(self._limits)

    def extra_repr(self) -> str:
        return f"window={self._settings.window}, loss={self._settings.loss.name!r}, detection={self.detection:g}"

    def _keep(self, fit: Fit, recent: Recent) -> None:
        # Copies that a later training step can use, even if this runs in inference mode.
        with torch.inference_mode(False):
            values = torch.stack(fit.parameters), torch.stack(fit.initial), fit.today, *recent
            for name, value in zip(_BUFFERS, values, strict=True):
                setattr(self, name, value.detach().clone())

    def _stored(self, name: str) -> Tensor:
        if not (value := self.get_buffer(name)).numel():
            raise InputError("This DELPHI has not been fitted. Call fit(cases, deaths, population) first.")
        return value.double()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        # The number of regions comes with the fit, so a fresh module cannot know it.
        for name in _BUFFERS:
            if isinstance(stored := state_dict.get(prefix + name), Tensor):
                setattr(self, name, self.get_buffer(name).new_empty(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fitter" in state:
            # As release 0.1.0 pickled it.
            state["_settings"] = state.pop("_fitter")
        super().__setstate__(state)
