"""Two stand-ins for the zero gradient of a best decision. Each sums the changes that other costs would bring."""

import zlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.core.precision import working_dtype
from torchopt_lab.linear.decider import Decider, decide


@dataclass(frozen=True)
class Surrogate:
    name: str | None
    smoothing: float
    draws: int

    def __post_init__(self) -> None:
        if self.name is not None:
            checks.one_of("surrogate", self.name, ("interpolation", "perturbation"))
        checks.real_number("smoothing", self.smoothing)
        checks.whole_number("draws", self.draws, 1)

    def probes(self, costs: Tensor, incoming: Tensor, maximize: bool, seed: int) -> tuple[Tensor, Tensor]:
        """Other costs (k, ..., n) to decide under, and weights (k, ...), in float64.

        The weighted sum of the changes in the objective's gradient is the surrogate, for any input of the objective.
        """
        costs, incoming = costs.double(), incoming.double()
        if self.name == "interpolation":
            step = -self.smoothing if maximize else self.smoothing
            return (costs + step * incoming)[None], costs.new_full((1, *costs.shape[:-1]), 1 / step)
        what = f"Perturbing {costs.shape[:-1].numel():,} problem(s) {self.draws:,} times"
        checks.check_memory(what, 48 * self.draws * costs.numel(), "Lower draws, or the size of the batch.")
        # Seeded by the costs too, so that training does not see the same noise at every step.
        generator = randomness.stream(seed, zlib.crc32(costs.cpu().numpy().tobytes()))
        noise = randomness.normal(generator, (*costs.shape[:-1], self.draws, costs.shape[-1]), costs).movedim(-2, 0)
        return costs + self.smoothing * noise, (noise * incoming).sum(-1) / (self.smoothing * self.draws)

    def in_costs(self, costs: Tensor, others: Tensor, weights: Tensor, changes: Tensor, incoming: Tensor) -> Tensor:
        """The gradient in the costs, from the `changes` (k, ..., n) that the other costs bring to the decision."""
        if self.name == "interpolation":
            return weights[0, ..., None] * changes[0]
        # The expected Jacobian is symmetric, so this has the mean of the weighted sum. It varies far less, since the
        # part of the incoming gradient that all decisions share drops out.
        return ((changes * incoming).sum(-1, keepdim=True) * (others - costs)).mean(0) / self.smoothing**2


@dataclass(frozen=True)
class Rule:
    """What a backward pass needs beside tensors. `names` are those of the last inputs, which go by keyword."""

    layer: Decider
    surrogate: Surrogate
    maximize: bool
    seed: int
    names: tuple[str, ...]


class Decision(torch.autograd.Function):
    """The costs get the surrogate gradient. The incoming one also passes to the layer, for its other inputs."""

    @staticmethod
    def forward(ctx: Any, rule: Rule, decisions: Tensor, costs: Tensor, *inputs: Any) -> Tensor:
        ctx.rule, ctx.plain = rule, [None if isinstance(own, Tensor) else own for own in inputs]
        ctx.save_for_backward(decisions, costs, *(own if isinstance(own, Tensor) else None for own in inputs))
        return decisions.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        rule, (decisions, costs, *tensors) = ctx.rule, ctx.saved_tensors
        inputs = [plain if tensor is None else tensor for plain, tensor in zip(ctx.plain, tensors, strict=True)]
        unused, split = (None,) * len(inputs), len(inputs) - len(rule.names)
        if not ctx.needs_input_grad[2]:
            return None, incoming, None, *unused
        if not incoming.isfinite().all():
            # An overflow is passed on, since a gradient scaler looks for it.
            return None, incoming, torch.full_like(costs, torch.nan), *unused
        others, weights = rule.surrogate.probes(costs, incoming, rule.maximize, rule.seed)
        options = dict(zip(rule.names, inputs[split:], strict=True))
        found = decide(rule.layer, others.squeeze(0).to(working_dtype(costs)), *inputs[:split], **options)
        changes = (found.double() - decisions).expand_as(others)
        return None, incoming, rule.surrogate.in_costs(costs, others, weights, changes, incoming), *unused
