"""Sums of convex or submodular terms on few coordinates each. The layer is `modules.DecomposableMinimizer`."""

from torchopt_lab.decomposable.solve import DecomposableResult
from torchopt_lab.decomposable.submodular import minimize_submodular
from torchopt_lab.decomposable.terms import Terms

__all__ = ["DecomposableResult", "Terms", "minimize_submodular"]
