"""The linear support vector machine as a layer."""

from typing import Any

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.linear import LinearModel
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Result, accept
from torchopt_lab.modules.base import hold
from torchopt_lab.svm.inputs import ClassWeight, Inputs, class_weights, read_inputs, read_start
from torchopt_lab.svm.solve import Method, solve


class SVM(Layer):
    """Minimises |w|^2 / 2 + C sum_i s_i max(0, 1 - y_i (x_i . w + b)), as scikit-learn's `SVC(kernel="linear")` does.

    `X` is dense (..., n, p) or one sparse matrix (torch or SciPy). `y` (..., n) holds -1/+1, 0/1 or booleans, and
    `sample_weight` (..., n) the s_i. Batch dimensions broadcast. The solution is differentiable in X, C and the
    sample weights, with the rows on the margin held fixed. One class, NaN and unequal lengths raise `InputError`.

    Args:
        C: A positive number or scalar tensor.
        fit_intercept: Whether b is fitted or zero. It is never penalised.
        method: `newton` on a smoothed hinge, or the `exact` and `stochastic` cutting planes of Bertsimas and Li.
        class_weight: `balanced`, or a weight for each label, such as `{1: 5.0}`. It multiplies the s_i.
        sample_size: The rows in each `stochastic` cut; by default min(n, 10 sqrt(n)).
        tol: The relative duality gap that counts as optimal.
        max_iter: By default 2,000 Newton steps or 10,000 cuts.
        time_limit: Seconds; it is checked between steps.
        seed: Fixes the samples. Global random state is not touched.

    >>> import torch
    >>> X = torch.tensor([[0.0], [1.0], [3.0], [4.0]])
    >>> SVM(C=10.0)(X, torch.tensor([0, 0, 1, 1]))
    LinearModel(weight=tensor([1.]), bias=tensor(-2.))
    """

    C: Tensor | float

    def __init__(
        self,
        C: float | Tensor = 1.0,
        fit_intercept: bool = True,
        *,
        method: str = "newton",
        class_weight: ClassWeight = None,
        sample_size: int | None = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        hold(self, "C", checks.penalty("C", C, allow_zero=False))
        self.fit_intercept = bool(fit_intercept)
        self._class_weight = class_weights(class_weight)
        self._method = Method(method, sample_size, seed)
        self._limits = Limits(tol, self._method.default_max_iter if max_iter is None else max_iter, time_limit)

    def forward(self, X: Any, y: Any, sample_weight: Any = None) -> LinearModel:
        """`weight` (..., p) and `bias` (...), in X's dtype."""
        inputs, result = self._solve(X, y, sample_weight, None)
        return LinearModel(*(part.to(inputs.X.dtype) for part in accept(result, "SVM")))

    def solve(
        self, X: Any, y: Any, sample_weight: Any = None, *, warm_start: LinearModel | None = None
    ) -> Result[LinearModel]:
        """The solution, in at least float32, with its objective, dual bound and gap on all the data in float64."""
        return self._solve(X, y, sample_weight, warm_start)[1]

    def extra_repr(self) -> str:
        C = "tensor" if isinstance(self.C, Tensor) else f"{self.C:g}"
        return f"C={C}, fit_intercept={self.fit_intercept}, method={self._method.name!r}"

    def _solve(self, X: Any, y: Any, sample_weight: Any, warm_start: Any) -> tuple[Inputs, Result[LinearModel]]:
        budget = Budget(self._limits)
        inputs = read_inputs(X, y, sample_weight, self.C, self._class_weight)
        return inputs, solve(inputs, self.fit_intercept, self._method, budget, read_start(warm_start, inputs))
