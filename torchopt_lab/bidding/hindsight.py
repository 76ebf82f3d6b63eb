"""The best that any bids could have done, had all the auctions been known."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchopt_lab.bidding import amounts
from torchopt_lab.bidding.amounts import Amounts
from torchopt_lab.core.batch import batch_shape
from torchopt_lab.core.checks import check_memory
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.loop import Budget, Limits
from torchopt_lab.core.result import Result, Status, status_where


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Hindsight(Result[Tensor]):
    """What `hindsight_optimum` returns. The solution (..., rounds) is the share bought of each auction."""

    spend: Tensor
    ros_dual: Tensor
    """lambda >= 0, of the limit spend <= value / ros."""
    budget_dual: Tensor
    """mu >= 0. One more unit of budget buys `ros * mu` of value."""


def hindsight_optimum(
    values: Amounts, rival_bids: Amounts, ros: Amounts = 1.0, budget: Amounts | None = None
) -> Hindsight:
    """Maximises the value of the auctions bought at their rival bids, in fractions, within both limits.

    `values` and `rival_bids` are (..., rounds), and `ros` and `budget` (...). The solution is the share bought of each
    auction, in float64. It and the objective are differentiable in all four. `bound` comes from the duals.

    Returns:
        The purchase, its value and spend, and the duals of both limits.

    Raises:
        InputError: If an amount is negative or not finite, or the shapes do not match.

    Examples:
        >>> hindsight_optimum([3.0, 1.0, 1.0], [1.0, 2.0, 3.0]).solution.tolist()
        [1.0, 1.0, 0.5]
    """
    values, rival_bids = amounts.read_log(values, rival_bids)
    ros, budget = amounts.read_limits(ros, budget, values.device)
    campaigns = batch_shape(values=(values, 1), ros=(ros, 0), budget=(budget, 0)).numel()
    check_memory("The hindsight optimum", 120 * campaigns * values.shape[-1], "Take fewer campaigns at a time.")
    return best_purchase(values, rival_bids, ros, budget, torch.zeros_like(ros))


def best_purchase(values: Tensor, prices: Tensor, ros: Tensor, budget: Tensor, slack: Tensor) -> Hindsight:
    """Buys in rising order of price over worth until a limit binds. `slack` is what was saved before."""
    clock = Budget(Limits(1e-9))
    ros, budget, slack = ros[..., None], budget[..., None], slack[..., None]
    worth, prices, _, _ = torch.broadcast_tensors(values / ros, prices, budget, slack)
    with torch.no_grad():
        # In the order of price / worth, but with every digit even where that is within a rounding of 1.
        markups, order = torch.where(worth > 0, (prices - worth) / prices.minimum(worth), math.inf).sort(stable=True)
    worth, prices = worth.gather(-1, order), prices.gather(-1, order)
    by_budget, by_ros = _affordable(prices, budget), _affordable(prices - worth, slack)
    bought = torch.where(by_budget <= by_ros, by_budget, by_ros) * (worth > 0)
    objective = (ros * worth * bought).sum(-1)
    with torch.no_grad():
        # The first auction not bought whole prices the limit that stopped it.
        short = (bought < 1) & (worth > 0)
        last = short.int().argmax(-1, keepdim=True)
        markup, binds = markups.gather(-1, last), short.any(-1, keepdim=True)
        budget_binds = binds & ((by_budget <= by_ros).gather(-1, last) | (markup <= 0))
        budget_dual = torch.where(budget_binds, worth.gather(-1, last) / prices.gather(-1, last), 0.0)
        ros_dual = torch.where(binds & ~budget_binds, 1 / markup, 0.0)
        profit = (worth + ros_dual * (worth - prices) - budget_dual * prices).relu().sum(-1, keepdim=True)
        bound = (ros * (profit + torch.where(budget_binds, budget_dual * budget, 0.0) + ros_dual * slack))[..., 0]
        bound = torch.maximum(bound, objective)
        # Against the whole value on offer, so that rounding cannot make an optimum of zero look unproved.
        gap = (bound - objective) / torch.maximum(bound, 1e-6 * (ros * worth).sum(-1)).clamp(min=1e-300)
    return build_result(
        Hindsight,
        clock,
        solution=torch.zeros_like(bought).scatter(-1, order, bought),
        objective=objective,
        bound=bound,
        gap=gap,
        status=status_where(gap <= clock.tol, Status.OPTIMAL, objective),
        iterations=1,
        spend=(prices * bought).sum(-1),
        ros_dual=ros_dual[..., 0],
        budget_dual=budget_dual[..., 0],
    )


def _affordable(costs: Tensor, funds: Tensor) -> Tensor:
    """The share of each item that the funds still cover once all earlier ones are paid for."""
    left = funds - torch.nn.functional.pad(costs.cumsum(-1)[..., :-1], (1, 0))
    whole = (left >= costs) | (costs <= 0)
    part = ~whole & (left > 0)
    return torch.where(part, left, 0.0) / torch.where(part, costs, 1.0) + whole
