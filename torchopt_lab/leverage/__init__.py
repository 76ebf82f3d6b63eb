"""Leverage scores and batched least squares: the base of the ellipsoid, Lewis-weight and NNLS families."""

__all__: list[str] = []
