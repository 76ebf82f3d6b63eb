"""The value's envelope gradient, and the two surrogates for the choice's.

Each is a weighted sum of the value's gradient at a few choices, so the surrogates reach every input, not only the
rewards as in their papers.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Result, accept
from torchopt_lab.knapsack.problem import Knapsacks, value_gradients
from torchopt_lab.knapsack.solve import Settings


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

    def alternatives(
        self, settings: Settings, problems: Knapsacks, choice: Tensor, incoming: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Choices made under other rewards, (batch, k, items), and weights for their differences from `choice`."""
        rewards = problems.rewards.double()
        if self.name == "interpolation":
            shifts, weights = -self.smoothing * incoming[:, None], torch.full_like(incoming[:, :1], -1 / self.smoothing)
        else:
            what = f"Perturbing {len(rewards):,} problem(s) {self.draws:,} times"
            checks.check_memory(what, 48 * self.draws * rewards.numel(), "Lower draws, or the size of the batch.")
            # Seeded by the rewards too, so that training does not see the same noise at every step.
            generator = randomness.stream(settings.method.seed, zlib.crc32(rewards.cpu().numpy().tobytes()))
            noise = randomness.normal(generator, (len(rewards), self.draws, rewards.shape[1]), rewards)
            shifts = self.smoothing * noise
            weights = (noise * incoming[:, None]).sum(2) / (self.smoothing * self.draws)
        budget = Budget(settings.limits)
        results = (
            settings.solve(problems._replace(rewards=rewards + shift), budget, choice) for shift in shifts.unbind(1)
        )
        return torch.stack([accept(result, "StochasticKnapsack's backward pass") for result in results], 1), weights


def attach(result: Result[Tensor], problems: Knapsacks, settings: Settings, surrogate: Surrogate) -> Result[Tensor]:
    choice = Choice.apply(settings, surrogate, result.solution, *problems)
    return replace(result, solution=choice, objective=Value.apply(result.objective, result.solution, *problems))


class Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, choice: Tensor, *problems: Tensor) -> Tensor:
        ctx.save_for_backward(choice, *problems)
        return value.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        choice, *inputs = ctx.saved_tensors
        wanted = ctx.needs_input_grad[2:]
        return None, None, *value_gradients(Knapsacks(*inputs), choice[:, None], incoming[:, None], wanted)


class Choice(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: Settings, surrogate: Surrogate, choice: Tensor, *problems: Tensor) -> Tensor:
        ctx.settings, ctx.surrogate = settings, surrogate
        ctx.save_for_backward(choice, *problems)
        return choice.clone()

    @staticmethod
    @backward_rule
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        choice, *inputs = ctx.saved_tensors
        if ctx.surrogate.name is None or not incoming.isfinite().all():
            # An overflow is passed on, since a gradient scaler looks for it.
            fill = 0.0 if ctx.surrogate.name is None else torch.nan
            return None, None, None, *(tensor.new_full((), fill).expand_as(tensor) for tensor in inputs)
        problems = Knapsacks(*inputs)
        others, weights = ctx.surrogate.alternatives(ctx.settings, problems, choice, incoming)
        choices = torch.cat([others, choice[:, None]], 1)
        weights = torch.cat([weights, -weights.sum(1, keepdim=True)], 1)
        return None, None, None, *value_gradients(problems, choices, weights, ctx.needs_input_grad[3:])
