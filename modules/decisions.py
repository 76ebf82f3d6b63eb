"""Learning the costs of a decision: a loss, and two surrogate gradients."""

from collections.abc import Sequence

from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.layer import Layer
from torchopt_lab.linear.decider import Decider, decide, other_terms, read_vectors, sense_of
from torchopt_lab.linear.losses import spo_plus
from torchopt_lab.linear.surrogate import Decision, Rule, Surrogate


class SPOPlusLoss(Layer):
    """The mean of (2 p - c) . (z(c) - z(2 p - c)), for predicted costs p, true costs c and the layer's decision z.

    It is convex in p, at least the regret, and zero at p = c. Its subgradient is 2 (z(c) - z(2 p - c)). For a layer
    that maximises the signs change, and the penalty of a `StochasticKnapsack` counts as part of each decision's value.

    Args:
        layer: `LinearProgram`, `StochasticKnapsack`, or any function from costs (..., n) to decisions (..., n).
        maximize: Whether a function of your own takes rewards.

    Raises:
        InputError: If it is not known whether the layer maximises.

    References:
        - A. N. Elmachtoub and P. Grigas, "Smart 'Predict, then Optimize'", 2022.
          <https://doi.org/10.1287/mnsc.2020.3922>

    Examples:
        >>> import torch
        >>> loss = SPOPlusLoss(lambda costs: costs == costs.amin(-1, keepdim=True), maximize=False)
        >>> loss(torch.tensor([3.0, 1.0]), torch.tensor([1.0, 2.0]))
        tensor(5.)
    """

    def __init__(self, layer: Decider, *, maximize: bool | None = None) -> None:
        super().__init__()
        self.layer, self.maximize = layer, sense_of(layer, maximize)
        self._calls_user_code = not isinstance(layer, Layer)

    def forward(
        self, predicted: Tensor, true: Tensor, solution: Tensor | None = None, *, inputs: Sequence[object] = ()
    ) -> Tensor:
        """The mean loss.

        Args:
            predicted: (..., n).
            true: (..., n).
            solution: z(true), if known, which saves half of the solves.
            inputs: The layer's further inputs.
        """
        return spo_plus(self.layer, predicted, true, solution, inputs, self.maximize)


class _WithSurrogate(Layer):
    def __init__(self, layer: Decider, maximize: bool | None, surrogate: Surrogate, seed: int = 0) -> None:
        super().__init__()
        self.layer, self.maximize = layer, sense_of(layer, maximize)
        self._calls_user_code = not isinstance(layer, Layer)
        self._surrogate, self._seed = surrogate, checks.whole_number("seed", seed, 0)

    def forward(self, costs: Tensor, *inputs: object, **options: object) -> Tensor:
        costs = read_vectors("costs", costs)
        decisions = decide(self.layer, costs.detach(), *inputs, **options)
        rule = Rule(self.layer, self._surrogate, self.maximize, self._seed, tuple(options))
        return Decision.apply(rule, decisions, costs.expand_as(decisions), *inputs, *options.values())

    def _other_terms(self, decisions: Tensor, *inputs: object) -> Tensor | float:
        return other_terms(self.layer, decisions, inputs)


class Perturbed(_WithSurrogate):
    """The layer's decision z(c), with the gradient of E z(c + smoothing * noise) for standard normal noise.

    The backward pass estimates it in one call of the layer, on costs with a new leading dimension of `draws`.
    Further inputs are passed on, and keep the gradient that the layer gives them.

    Args:
        layer: `LinearProgram`, `StochasticKnapsack`, or any function from costs (..., n) to decisions (..., n).
        smoothing: The standard deviation of the noise, in the units of the costs.
        draws: Noisy problems for each problem.
        maximize: Whether a function of your own takes rewards.
        seed: With the costs, it fixes the noise. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range, or it is not known whether the layer maximises.

    References:
        - Q. Berthet et al., "Learning with Differentiable Perturbed Optimizers", 2020.
          <https://arxiv.org/abs/2002.08676>
    """

    def __init__(
        self, layer: Decider, *, smoothing: float = 1.0, draws: int = 16, maximize: bool | None = None, seed: int = 0
    ) -> None:
        super().__init__(layer, maximize, Surrogate("perturbation", smoothing, draws), seed)


class Interpolated(_WithSurrogate):
    """The layer's decision z(c), with (z(c + smoothing * g) - z(c)) / smoothing as the gradient for an incoming g.

    That takes one more call of the layer. For a layer that maximises, `smoothing` changes sign. Further inputs are
    passed on, and keep the gradient that the layer gives them.

    Args:
        layer: `LinearProgram`, `StochasticKnapsack`, or any function from costs (..., n) to decisions (..., n).
        smoothing: The paper's lambda. Make its product with g comparable to the costs, or the gradient is zero.
        maximize: Whether a function of your own takes rewards.

    Raises:
        InputError: If a setting is out of range, or it is not known whether the layer maximises.

    References:
        - M. Vlastelica et al., "Differentiation of Blackbox Combinatorial Solvers", 2020.
          <https://arxiv.org/abs/1912.02175>
    """

    def __init__(self, layer: Decider, *, smoothing: float = 1.0, maximize: bool | None = None) -> None:
        super().__init__(layer, maximize, Surrogate("interpolation", smoothing, 1))
