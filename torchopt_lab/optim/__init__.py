"""Optimisers for nonsmooth losses."""

from torchopt_lab.optim.certificate import Certificate
from torchopt_lab.optim.ingd import INGD

__all__ = ["INGD", "Certificate"]
