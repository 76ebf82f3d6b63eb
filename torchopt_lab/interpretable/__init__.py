"""Completion from a few features. The models are `InterpretableCompletion` and `TwoSidedCompletion`."""

from torchopt_lab.interpretable.result import FeatureResult

__all__ = ["FeatureResult"]
