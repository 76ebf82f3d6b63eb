"""Semidefinite programs. The layer is `torchopt_lab.modules.SDP`."""

from torchopt_lab.semidefinite.result import SDPResult, SDPSolution

__all__ = ["SDPResult", "SDPSolution"]
