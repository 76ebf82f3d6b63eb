"""Cutting planes for convex mixed-integer problems. The layer is `torchopt_lab.modules.CuttingPlanes`."""

from torchopt_lab.cutting.domain import Domain
from torchopt_lab.cutting.problem import Variables
from torchopt_lab.mip.backend import Backend, Reply

__all__ = ["Backend", "Domain", "Reply", "Variables"]
