"""Linear algebra in fractions, for judges that no conditioning can fool. Matrices are NumPy arrays of objects."""

import math
from fractions import Fraction

import numpy as np


def rational(values):
    """A tensor or an array, exactly."""
    values = values.detach().double().numpy() if hasattr(values, "detach") else np.asarray(values, dtype=float)
    return np.vectorize(Fraction, otypes=[object])(values)


def eliminate(matrix, rhs=None):
    """The pivots of a symmetric matrix and the solution for `rhs` (n, k), or None if it is not positive definite."""
    size = len(matrix)
    work, pivots = matrix.copy() if rhs is None else np.hstack([matrix, rhs]), []
    for j in range(size):
        if work[j, j] <= 0:
            return None
        pivots.append(work[j, j])
        row = work[j] / work[j, j]
        work -= np.outer(work[:, j], row)
        work[j] = row
    return pivots, work[:, size:]


def log(number):
    return math.log(number.numerator) - math.log(number.denominator)


def log_det(matrix):
    """Minus infinity unless the matrix is positive definite."""
    found = eliminate(matrix)
    return -math.inf if found is None else log(math.prod(found[0]))


def variances(rows, masses):
    """a_i' (A' Diag(masses) A)^-1 a_i for each row."""
    return (rows * eliminate(rows.T * masses @ rows, rows.T)[1].T).sum(1)
