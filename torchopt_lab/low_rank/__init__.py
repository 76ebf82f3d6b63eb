"""Completing each of a batch of small matrices. The layer is `torchopt_lab.modules.LowRankCompletion`."""

__all__: list[str] = []
