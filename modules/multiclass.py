"""The linear support vector machine for many classes, as a layer."""

from typing import Any, ClassVar

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import blank_model
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.precision import real_dtype
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import MatrixLike, TensorLike
from torchopt_lab.modules.base import batches, hold
from torchopt_lab.svm import multiclass
from torchopt_lab.svm.multiclass import ClassWeights, MulticlassResult
from torchopt_lab.svm.schemes import MODELS, OneVsOne, OneVsRest
from torchopt_lab.svm.solve import Method


class MulticlassSVM(Layer):
    """An `SVM` for each class against the rest, or for each pair of classes.

    The solution is differentiable in X, C and the sample weights, so it can be the head of a few-shot learner.

    Args:
        C: A positive number, or a tensor whose dimensions are batch dimensions.
        fit_intercept: Whether each model has an intercept. It is never penalised.
        scheme: `ovr` for one against the rest, or `ovo` for one against one, which can find a class between others.
        classes: How many there are; by default one more than the largest label.
        method: As for `SVM`.
        class_weight: `balanced`, or a weight for some labels. It multiplies the sample weights of their rows.
        tol: The relative duality gap that each model must reach.
        max_iter: As for `SVM`.
        time_limit: Seconds, for all the models.
        seed: As for `SVM`.

    Raises:
        InputError: If a setting is out of range.

    References:
        - C.-W. Hsu and C.-J. Lin, "A Comparison of Methods for Multiclass Support Vector Machines", 2002.
          <https://doi.org/10.1109/72.991427>
        - K. Lee, S. Maji, A. Ravichandran and S. Soatto, "Meta-Learning with Differentiable Convex Optimization",
          2019. <https://arxiv.org/abs/1904.03758>

    Examples:
        >>> import torch
        >>> X = torch.tensor([[0.0], [1.0], [3.0], [4.0], [6.0], [7.0]])
        >>> model = MulticlassSVM(scheme="ovo")(X, torch.tensor([0, 0, 1, 1, 2, 2]))
        >>> model.predict(torch.tensor([[0.5], [3.5], [9.0]])).argmax(-1)
        tensor([0, 1, 2])
    """

    C: Tensor | float
    _own_dims: ClassVar = {"X": 2, "y": 1, "sample_weight": 1, "C": 0}

    def __init__(
        self,
        C: float | Tensor = 1.0,
        fit_intercept: bool = True,
        scheme: str = "ovr",
        *,
        classes: int | None = None,
        method: str = "auto",
        class_weight: ClassWeights = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        hold(self, "C", checks.penalty("C", C, allow_zero=False, per_item=True))
        self.fit_intercept, self.scheme = bool(fit_intercept), checks.one_of("scheme", scheme, MODELS)
        self.classes = None if classes is None else checks.whole_number("classes", classes, 2)
        self._class_weight = multiclass.checked_class_weights(class_weight)
        self._method = Method(method, None, seed)
        self._limits = self._method.limits(tol, max_iter, time_limit)

    def forward(self, X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None = None) -> OneVsRest | OneVsOne:
        """Fits the models, and warns with `LimitWarning` if a limit ended the solve. Batch dimensions broadcast.

        Args:
            X: Dense `(..., n, p)`, or one sparse matrix of torch or SciPy.
            y: `(..., n)` labels 0, 1, 2, ..., with a row of each in every batch item.
            sample_weight: `(..., n)`, not negative.

        Returns:
            A model in X's dtype, whose `predict` gives a score for each class.

        Raises:
            InputError: For other labels, a class without rows, NaN, shapes that do not match, or too much data.
            SolveError: If the solve broke down.
        """
        data, result = self._solve(X, y, sample_weight, None)
        return MODELS[self.scheme](*(part.to(data.X.dtype) for part in accept(result, "MulticlassSVM")))

    def solve(
        self,
        X: MatrixLike,
        y: TensorLike,
        sample_weight: TensorLike | None = None,
        *,
        warm_start: OneVsRest | OneVsOne | None = None,
    ) -> MulticlassResult:
        """Fits the models, and reports how good they are.

        Args:
            X: As in `forward`.
            y: As in `forward`.
            sample_weight: As in `forward`.
            warm_start: An earlier solution, of the same scheme.

        Returns:
            The solution, with the sums of the models' objectives and bounds, and each one's gap in `gaps`.

        Raises:
            InputError: As in `forward`, or if `warm_start` has another shape.
        """
        return self._solve(X, y, sample_weight, warm_start)[1]

    def extra_repr(self) -> str:
        C = "tensor" if isinstance(self.C, Tensor) else f"{self.C:g}"
        return f"C={C}, fit_intercept={self.fit_intercept}, scheme={self.scheme!r}"

    def _blank(self, X: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> OneVsRest | OneVsOne:
        classes: Any = self.classes or y.max().long().item() + 1
        count = classes if self.scheme == "ovr" else classes * (classes - 1) // 2
        shapes = batches((y, 1), (sample_weight, 1), (self.C, 0))
        return MODELS[self.scheme](*blank_model(X, shapes, real_dtype(X), count))

    def _solve(
        self, X: MatrixLike, y: TensorLike, sample_weight: TensorLike | None, warm_start: object
    ) -> tuple[multiclass.Classes, MulticlassResult]:
        budget = Budget(self._limits)
        data = multiclass.read_classes(X, y, sample_weight, self.C, self._class_weight, self.classes)
        return data, multiclass.solve(data, self.scheme, self.fit_intercept, self._method, budget, warm_start)
