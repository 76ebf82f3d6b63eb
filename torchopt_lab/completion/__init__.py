"""Matrix completion. The model is `torchopt_lab.modules.MatrixCompletion`."""

from torchopt_lab.completion.fitting import CompletionResult
from torchopt_lab.completion.model import Factors
from torchopt_lab.completion.objective import separable_objective

__all__ = ["CompletionResult", "Factors", "separable_objective"]
