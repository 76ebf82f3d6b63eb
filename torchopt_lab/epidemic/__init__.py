"""The DELPHI epidemic model. The module is `torchopt_lab.modules.DELPHI`."""

from torchopt_lab.epidemic.backtest import Backtest
from torchopt_lab.epidemic.forecast import Forecast, Series
from torchopt_lab.epidemic.model import Compartments, Parameters
from torchopt_lab.epidemic.policies import POLICIES, NoResponse, PolicyEffects, Sooner, Switch
from torchopt_lab.epidemic.solve import Fit, FitResult

__all__ = [
    "POLICIES",
    "Backtest",
    "Compartments",
    "Fit",
    "FitResult",
    "Forecast",
    "NoResponse",
    "Parameters",
    "PolicyEffects",
    "Series",
    "Sooner",
    "Switch",
]
