"""Non-negative least squares. Its layer is `torchopt_lab.modules.NNLS`."""

from torchopt_lab.nnls.solve import NNLSResult

__all__ = ["NNLSResult"]
