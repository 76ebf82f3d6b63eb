"""Linear and mixed-integer programs, and learning their costs. The layer is `torchopt_lab.modules.LinearProgram`."""

from torchopt_lab.linear.losses import regret
from torchopt_lab.linear.solve import LinearProgramResult

__all__ = ["LinearProgramResult", "regret"]
