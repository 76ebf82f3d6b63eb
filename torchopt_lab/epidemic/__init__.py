"""The DELPHI epidemic model. The module is `torchopt_lab.modules.DELPHI`."""

from torchopt_lab.epidemic.model import Compartments, Parameters
from torchopt_lab.epidemic.policies import POLICIES, NoResponse, Sooner, Switch

__all__ = ["POLICIES", "Compartments", "NoResponse", "Parameters", "Sooner", "Switch"]
