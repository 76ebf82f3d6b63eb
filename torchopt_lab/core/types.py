"""What public signatures accept in place of a tensor."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from torch import Tensor


class SciPySparse(Protocol):
    """Any SciPy sparse array or matrix. A protocol, so that naming it does not import SciPy."""

    def tocoo(self) -> Any: ...


Numbers: TypeAlias = Sequence[float] | Sequence[Sequence[float]]
TensorLike: TypeAlias = Tensor | np.ndarray | Numbers
"""A tensor, an array or nested lists of numbers."""
MatrixLike: TypeAlias = TensorLike | SciPySparse
"""Those, or a sparse matrix of torch or SciPy."""
