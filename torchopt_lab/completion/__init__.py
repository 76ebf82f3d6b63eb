"""Matrix completion. The model is `torchopt_lab.modules.MatrixCompletion`."""

from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.problem import separable_objective
from torchopt_lab.completion.solve import CompletionResult

__all__ = ["CompletionResult", "Factors", "separable_objective"]
