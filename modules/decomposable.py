"""Minimising a sum of convex terms, each on a few coordinates, as a layer."""

from collections.abc import Sequence

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import accept
from torchopt_lab.core.types import TensorLike
from torchopt_lab.decomposable.layout import Layout
from torchopt_lab.decomposable.problem import Batch
from torchopt_lab.decomposable.solve import MAX_ITER, METHODS, DecomposableResult, minimize
from torchopt_lab.decomposable.terms import Box, Terms, as_groups, read_box
from torchopt_lab.modules.base import hold


class DecomposableMinimizer(Layer):
    """Minimises sum_i f_i(theta[support_i]; parameters_i) + ridge |theta|^2 / 2 over a box, for convex terms f_i.

    The terms are known only by their values and subgradients. The inputs are their parameters, in the order of the
    terms' `shapes`; batch dimensions broadcast. `solve(...).objective` is differentiable in them and in `ridge`. So is
    theta, if the terms are piecewise linear and `ridge` is positive; otherwise its backward pass raises
    `NotImplementedError`.

    Args:
        terms: A `torchopt_lab.decomposable.Terms`, or a list of them.
        box: Finite `(low, high)`, each a number or a vector. The bound holds within the box only.
        ridge: Zero or more. A tensor's dimensions are batch dimensions.
        method: `bundle`, or the published `selective` (Padmanabhan 2023, chapter 4), which queries fewer terms.
        tol: The relative gap that counts as optimal.
        max_iter: By default 500 rounds of `bundle`, or 5,000 of `selective`.
        time_limit: Seconds for the whole batch; it is checked between rounds.

    Raises:
        InputError: If the box is not finite or too short for the terms, or a setting is out of range.

    References:
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 4.

    Examples:
        >>> import torch
        >>> fit = Terms(lambda x, y: (x[:, 0] - y).abs(), [[0], [1], [2]], shapes=[()])
        >>> smooth = Terms(lambda x: 0.75 * (x[:, 0] - x[:, 1]).abs(), [[0, 1], [1, 2]])
        >>> DecomposableMinimizer([fit, smooth], box=(0, 10))(torch.tensor([1.0, 9.0, 2.0])).round(decimals=3)
        tensor([1., 2., 2.])
    """

    box: Tensor
    ridge: Tensor | float
    _calls_user_code = True

    def __init__(
        self,
        terms: Terms | Sequence[Terms],
        box: Box,
        *,
        ridge: float | Tensor = 0.0,
        method: str = "bundle",
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        super().__init__()
        self.terms = as_groups(terms)
        hold(self, "box", read_box(box, self.terms))
        hold(self, "ridge", checks.penalty("ridge", ridge, per_item=True))
        self.method = checks.one_of("method", method, METHODS)
        self._limits = Limits(tol, MAX_ITER[method] if max_iter is None else max_iter, time_limit)
        self._layout = Layout(self.terms, self.box.shape[1])

    def forward(self, *parameters: TensorLike | float) -> Tensor:
        """theta (..., d) in the parameters' dtype, or in float64 if there are none."""
        batch, result = self._solve(parameters, None)
        return accept(result, "DecomposableMinimizer").to(batch.dtype)

    def solve(self, *parameters: TensorLike | float, warm_start: TensorLike | None = None) -> DecomposableResult:
        """Minimises a sum, or a batch of them in turn.

        Args:
            *parameters: Those of the terms, in the order of their `shapes`.
            warm_start: A theta at which every term is queried first.

        Returns:
            theta in float64, with its objective, lower bound and gap, and the `calls` of each term.

        Raises:
            InputError: If a parameter has the wrong shape, or a term is seen to be non-convex or not finite.
        """
        return self._solve(parameters, warm_start)[1]

    def extra_repr(self) -> str:
        return f"terms={self._layout.count}, coordinates={self._layout.size}, method={self.method!r}"

    def _solve(
        self, parameters: Sequence[TensorLike | float], warm_start: TensorLike | None
    ) -> tuple[Batch, DecomposableResult]:
        budget = Budget(self._limits)
        batch = Batch(self.terms, self._layout, self.box, parameters, self.ridge)
        return batch, minimize(batch, self.ridge, self.method, budget, warm_start)
