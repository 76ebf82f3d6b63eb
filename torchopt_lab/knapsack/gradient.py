"""The value's envelope gradient, and the two surrogates for the choice's.

Each is a weighted sum of the value's gradient at a few choices, so the surrogates reach every input, not only the
rewards as in their papers.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt_lab.core.autograd import backward_rule
from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Result, accept
from torchopt_lab.knapsack.problem import Knapsacks, value_gradients
from torchopt_lab.knapsack.solve import Settings
from torchopt_lab.linear.surrogate import Surrogate


def _choices_under(rewards: Tensor, problems: Knapsacks, settings: Settings, choice: Tensor) -> Tensor:
    """The choices for other rewards (k, batch, items)."""
    # In one batch, unless each problem's scenarios would have to be copied for it.
    count = len(rewards) if len(problems.scenarios) == 1 else 1
    capacity, penalty = (term if len(term) == 1 else term.repeat(count) for term in problems[2:])
    budget, starts, found = Budget(settings.limits), choice.repeat(count, 1), []
    for some in rewards.split(count):
        result = settings.solve(Knapsacks(some.flatten(0, 1), problems.scenarios, capacity, penalty), budget, starts)
        found.append(accept(result, "StochasticKnapsack's backward pass"))
    return torch.cat(found).reshape_as(rewards)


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
        rewards, weights = ctx.surrogate.probes(problems.rewards, incoming, True, ctx.settings.method.seed)
        others = _choices_under(rewards, problems, ctx.settings, choice)
        in_rewards = ctx.surrogate.in_costs(problems.rewards, rewards, weights, others - choice, incoming)
        choices = torch.cat([others, choice[None]]).transpose(0, 1)
        weights = torch.cat([weights, -weights.sum(0, keepdim=True)]).T
        return None, None, None, in_rewards, *value_gradients(problems, choices, weights, ctx.needs_input_grad[3:])[1:]
