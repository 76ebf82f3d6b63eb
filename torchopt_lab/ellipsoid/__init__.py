"""Covering ellipsoids and D-optimal designs. Their layers are in `torchopt_lab.modules`."""

from torchopt_lab.ellipsoid.covering import EllipsoidResult
from torchopt_lab.ellipsoid.design import DesignResult
from torchopt_lab.ellipsoid.geometry import Ellipsoid

__all__ = ["DesignResult", "Ellipsoid", "EllipsoidResult"]
