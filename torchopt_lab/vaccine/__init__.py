"""Vaccination sites and dose allocation. The module is `torchopt_lab.modules.VaccineAllocation`."""

from torchopt_lab.vaccine.campaign import Fairness
from torchopt_lab.vaccine.outlook import Outlook
from torchopt_lab.vaccine.places import Places

__all__ = ["Fairness", "Outlook", "Places"]
