"""The layers and models."""

from torchopt_lab.modules.completion import MatrixCompletion

__all__ = ["MatrixCompletion"]
