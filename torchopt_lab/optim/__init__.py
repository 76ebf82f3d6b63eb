"""Optimisers for nonsmooth losses."""

from torchopt_lab.optim.certificate import Certificate
from torchopt_lab.optim.ingd import INGD, INGDResult

__all__ = ["INGD", "Certificate", "INGDResult"]
