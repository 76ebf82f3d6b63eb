"""Filling the holes of a table. The estimator is `torchopt_lab.estimators.Imputer`."""

__all__: list[str] = []
