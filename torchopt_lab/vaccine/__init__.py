"""Vaccination sites and dose allocation. The module is `torchopt_lab.modules.VaccineAllocation`."""

from torchopt_lab.vaccine.campaign import Fairness
from torchopt_lab.vaccine.outlook import Outlook
from torchopt_lab.vaccine.places import Places
from torchopt_lab.vaccine.plan import Plan
from torchopt_lab.vaccine.simulate import Outcome
from torchopt_lab.vaccine.solve import PlanResult

__all__ = ["Fairness", "Outcome", "Outlook", "Places", "Plan", "PlanResult"]
