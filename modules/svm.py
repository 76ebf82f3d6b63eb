"""The linear support vector machine as a layer."""

from typing import ClassVar

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.labels import ClassWeight, class_weights
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import LinearModel, blank_model
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import real_dtype
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.modules.base import batches, hold
from torchopt_lab.svm.inputs import Inputs, read_inputs
from torchopt_lab.svm.solve import Method, SVMResult, solve


class SVM(Layer):
    """The linear support vector machine, as scikit-learn's `SVC(kernel="linear")` poses it.

    It minimises `|w|^2 / 2 + C sum_i s_i max(0, 1 - y_i (x_i . w + b))`, where `s` holds the sample weights. The
    solution is differentiable in X, C and the sample weights, with the rows on the margin held fixed.

    Args:
        C: A positive number, or a tensor whose dimensions are batch dimensions.
        fit_intercept: Whether b is fitted or zero. It is never penalised.
        method: `auto` chooses between `newton`, on a smoothed hinge, and dual `coordinate` descent. `exact` and
            `stochastic` are the cutting planes of Bertsimas and Li.
        class_weight: `balanced`, or a weight for each label, such as `{1: 5.0}`. It multiplies the sample weights.
        sample_size: The rows in each `stochastic` cut; by default `min(n, 10 sqrt(n))`.
        tol: The relative duality gap that counts as optimal.
        max_iter: By default 2,000 steps, or 10,000 cuts.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the samples, and the order of the coordinates. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range, or `sample_size` is given to a method that takes no samples.

    References:
        - D. Bertsimas and M. L. Li, "Stochastic Cutting Planes for Data-Driven Optimization", 2022.
          <https://arxiv.org/abs/2103.02506>
        - O. Chapelle, "Training a Support Vector Machine in the Primal", 2007.
        - C.-J. Hsieh, K.-W. Chang, C.-J. Lin, S. S. Keerthi and S. Sundararajan, "A Dual Coordinate Descent Method for
          Large-scale Linear SVM", 2008. <https://doi.org/10.1145/1390156.1390208>
        - V. Franc and S. Sonnenburg, "Optimized Cutting Plane Algorithm for Support Vector Machines", 2008.

    Examples:
        >>> import torch
        >>> X = torch.tensor([[0.0], [1.0], [3.0], [4.0]])
        >>> SVM(C=10.0)(X, torch.tensor([0, 0, 1, 1]))
        LinearModel(weight=tensor([1.]), bias=tensor(-2.))
    """

    C: Tensor | float
    _own_dims: ClassVar = {"X": 2, "y": 1, "sample_weight": 1, "C": 0}

    def __init__(
        self,
        C: float | Tensor = 1.0,
        fit_intercept: bool = True,
        *,
        method: str = "auto",
        class_weight: ClassWeight = None,
        sample_size: int | None = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        hold(self, "C", checks.penalty("C", C, allow_zero=False, per_item=True))
        self.fit_intercept = bool(fit_intercept)
        self._class_weight = class_weights(class_weight)
        self._method = Method(method, sample_size, seed)
        self._limits = self._method.limits(tol, max_iter, time_limit)

    def forward(self, X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None = None) -> LinearModel:
        """Fits the model, and warns with `LimitWarning` if a limit ended the solve. Batch dimensions broadcast.

        Args:
            X: Dense `(..., n, p)`, or one sparse matrix of torch or SciPy.
            y: `(..., n)` labels: -1/+1, 0/1 or booleans.
            sample_weight: `(..., n)`, not negative.

        Returns:
            `weight` `(..., p)` and `bias` `(...)`, in X's dtype.

        Raises:
            InputError: For one class, other labels, NaN, shapes that do not match, or data too large for memory.
            SolveError: If the solve broke down.
        """
        inputs, result = self._solve(X, y, sample_weight, None)
        return LinearModel(*(part.to(inputs.dtype) for part in accept(result, "SVM")))

    def solve(
        self,
        X: MatrixLike,
        y: TensorLike,
        sample_weight: TensorLike | None = None,
        *,
        warm_start: LinearModel | None = None,
    ) -> SVMResult:
        """Fits the model, and reports how good it is.

        Args:
            X: As in `forward`.
            y: As in `forward`.
            sample_weight: As in `forward`.
            warm_start: An earlier solution. It is used where it beats zero weights.

        Returns:
            The solution, in at least float32, with its objective, dual bound and gap on all the data in float64.

        Raises:
            InputError: As in `forward`, or if `warm_start` has another shape.
        """
        return self._solve(X, y, sample_weight, warm_start)[1]

    def extra_repr(self) -> str:
        C = "tensor" if isinstance(self.C, Tensor) else f"{self.C:g}"
        return f"C={C}, fit_intercept={self.fit_intercept}, method={self._method.name!r}"

    def _blank(self, X: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> LinearModel:
        return blank_model(X, batches((y, 1), (sample_weight, 1), (self.C, 0)), real_dtype(X))

    def _solve(
        self, X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None, warm_start: LinearModel | None
    ) -> tuple[Inputs, SVMResult]:
        budget = Budget(self._limits)
        inputs = read_inputs(X, y, sample_weight, self.C, self._class_weight)
        return inputs, solve(inputs, self.fit_intercept, self._method, budget, warm_start)
