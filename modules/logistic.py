"""Sparse logistic regression as a layer."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.labels import ClassWeight, class_weights
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Limits
from torchopt_lab.core.precision import real_dtype
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.logistic.solve import METHODS, Classification, labelled
from torchopt_lab.modules.subset import SubsetLayer
from torchopt_lab.subset.settings import Settings
from torchopt_lab.subset.solve import Call


class SparseLogisticRegression(SubsetLayer):
    """Logistic regression on the best k columns, with a proof that no others do better. It minimises

        sum_i s_i log(1 + exp(-y_i (x_i.w + b))) + ridge |w|^2    over w with at most k nonzeros.

    y holds -1/+1, 0/1 or False/True, and the sigmoid of `predict` is the chance of the second. The solution and
    `result.objective` are differentiable in X, the sample weights s and `ridge` with the support held fixed.

    Args:
        k: Any whole number from 0. The bias does not count.
        ridge: Zero or more, as for `SparseRegression`. At zero, separable classes are refused.
        fit_intercept: Whether to fit the bias b, which is not penalised.
        method: `tree` (branch and bound), or `swaps` (no proof).
        groups: A group number for each column. A group is chosen whole, and k then counts groups.
        class_weight: `balanced`, or a weight for each label, such as `{1: 5.0}`. It multiplies the sample weights.
        include: Columns forced in, which count towards k.
        exclude: Columns forced out.
        tol: The relative gap that counts as proved.
        max_iter: The most steps for each problem. None means no limit.
        time_limit: Seconds for the whole call, batch or path.
        seed: Fixes the restarts of the swaps.

    Raises:
        InputError: If a setting is out of range.

    References:
        - J. F. Lawless and K. Singhal, "Efficient Screening of Nonnormal Regression Models", 1978.

    Examples:
        >>> import torch
        >>> X = torch.tensor([[1.0, 0.0], [2.0, 3.0], [3.0, 1.0], [1.0, 4.0], [2.0, 0.0], [3.0, 5.0]])
        >>> SparseLogisticRegression(k=1).solve(X, [0, 1, 0, 1, 0, 1]).support
        tensor([1])
    """

    def __init__(
        self,
        k: int,
        ridge: float | Tensor = 1.0,
        fit_intercept: bool = True,
        *,
        method: str = "tree",
        groups: Sequence[int] | Tensor | None = None,
        class_weight: ClassWeight = None,
        include: Sequence[int] | Tensor = (),
        exclude: Sequence[int] | Tensor = (),
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = 60.0,
        seed: int = 0,
    ) -> None:
        method = checks.one_of("method", method, METHODS)
        settings = Settings(k, fit_intercept, method, include, exclude, seed=seed, groups=groups)
        super().__init__(settings, ridge, Limits(tol, max_iter, time_limit))
        self._class_weight = class_weights(class_weight)

    def _dtype(self, X: Tensor, y: Tensor) -> torch.dtype:
        return real_dtype(X)

    def _call(
        self,
        X: MatrixLike,
        y: TensorLike,
        sample_weight: TensorLike | None,
        start: LinearModel | TensorLike | None = None,
    ) -> Call:
        call = Call(X, y, sample_weight, self.ridge, self._current_settings(), start, Classification)
        return labelled(call, self._class_weight)
