"""The DELPHI epidemic model: a differentiable simulator that can be fitted to many regions at once."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.storage import StoredModel
from torchopt_lab.epidemic import intervals
from torchopt_lab.epidemic.backtest import Backtest, backtest
from torchopt_lab.epidemic.fitting import Fit, FitResult, Fitter, Recent
from torchopt_lab.epidemic.forecast import Forecast, additions, forecast, project
from torchopt_lab.epidemic.loss import LOSSES, Loss
from torchopt_lab.epidemic.model import DETECTION, Compartments, Parameters
from torchopt_lab.epidemic.policies import PolicyEffects, Scenario, policy_effects
from torchopt_lab.epidemic.reports import LEAST_DAYS, read_reports
from torchopt_lab.epidemic.simulate import MAX_DAYS, Gamma, check_detection, simulate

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
        self._fitter = Fitter(
            Loss(checks.one_of("loss", loss, LOSSES), check_detection(detection)),
            checks.whole_number("window", window, LEAST_DAYS, MAX_DAYS),
            checks.whole_number("starts", starts, 1),
            checks.whole_number("seed", seed, 0),
        )
        self._limits = Limits(tol, max_iter, time_limit)
        for name in _BUFFERS:
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    @property
    def detection(self) -> float:
        return self._fitter.loss.detection

    @property
    def fitted(self) -> Fit:
        """The last fit's solution, without a graph."""
        parameters, initial, today = map(self._stored, _BUFFERS[:3])
        return Fit(Parameters(*parameters), Compartments(*initial), today)

    def forward(self, parameters: Parameters, initial: Compartments, days: int, gamma: Gamma = None) -> Compartments:
        """Every compartment as (..., days + 1), differentiable in all inputs and in their dtype.

        `gamma` replaces the parameters' own response: daily values (..., days + 1), or a function from times (n,)
        to values (..., n), such as a network.
        """
        return simulate(parameters, initial, days, gamma, self.detection)

    def fit(self, cases: Any, deaths: Any, population: Any, *, warm_start: FitResult | None = None) -> FitResult:
        """Fits daily running totals (..., days), with NaN for missing days. The last column is the forecast date.

        A region with too little data gets the status FAILED and a reason in `result.skipped`. Daily counts in
        place of totals raise `InputError` where their falls betray them. The solution is differentiable in all three
        inputs. `warm_start` adds an earlier result to the starts.
        """
        result, recent = self._fitter.fit(read_reports(cases, deaths, population), Budget(self._limits), warm_start)
        parameters, initial, today = result.solution
        with torch.inference_mode(False):
            for name, value in zip(
                _BUFFERS, (torch.stack(parameters), torch.stack(initial), today, *recent), strict=True
            ):
                setattr(self, name, value.detach().clone())
        return result

    def forecast(self, days: int = 14, *, level: float = 0.8, backtest: Backtest | None = None) -> Forecast:
        """Totals for the days after the forecast date, with the naive forecast and an interval beside them.

        The interval should hold `level` (0.5, 0.8, 0.9 or 0.95) of the outcomes. It comes from backtests on the US
        states, or from the errors of your own `backtest`.
        """
        fit, recent, level = self.fitted, Recent(*map(self._stored, Recent._fields)), intervals.check_level(level)
        if backtest is not None and not isinstance(backtest, Backtest):
            raise InputError(f"backtest must be what DELPHI.backtest returned, not {backtest!r}.")
        quantiles = fit.today.new_tensor(intervals.QUANTILES[level]) if backtest is None else backtest.quantiles(level)
        added = additions(fit, recent, self.detection, checks.whole_number("days", days, 1, MAX_DAYS))
        return forecast(added, recent, fit.initial.population, quantiles.to(fit.today))

    def backtest(
        self, cases: Any, deaths: Any, population: Any, origins: Sequence[int], days: int = 14, *, level: float = 0.8
    ) -> Backtest:
        """Forecasts from each column in `origins`, seeing nothing later. The model's own fit is left as it is."""
        reports, days = read_reports(cases, deaths, population), checks.whole_number("days", days, 1, MAX_DAYS)
        return backtest(self._fitter, reports, origins, days, intervals.check_level(level), Budget(self._limits))

    def project(self, days: int, scenario: Scenario | None = None) -> Compartments:
        """The fitted model alone, as (..., days + 1) from the forecast date on.

        Under `Sooner` and `NoResponse` the whole window is run again, so day 0 differs too. Compare a scenario with
        `project(days)`, not with the reports.
        """
        if scenario is not None and not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a Switch, Sooner or NoResponse, not {scenario!r}.")
        fit = self.fitted
        return project(fit, self.detection, fit.today, checks.whole_number("days", days, 0, MAX_DAYS), scenario)

    def policy_effects(self, policies: Any) -> PolicyEffects:
        """How much of the infection rate was left under each policy. These are associations, not causes.

        `policies` (..., days) ends on the forecast date, and holds places in `POLICIES`, or -1 for other days.
        """
        fit = self.fitted
        return policy_effects(fit.parameters, fit.today, self._stored("silence"), policies)

    def arguments(self) -> dict[str, Any]:
        loss, window, starts, seed = self._fitter
        own = {"window": window, "loss": loss.name, "detection": loss.detection, "starts": starts, "seed": seed}
        return own | asdict(self._limits)

    def extra_repr(self) -> str:
        return f"window={self._fitter.window}, loss={self._fitter.loss.name!r}, detection={self.detection:g}"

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
