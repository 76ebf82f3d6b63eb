"""Predicts rewards for `StochasticKnapsack`, trained on the regret of its choices or on squared error.

The data are synthetic. Rewards are a noisy polynomial of the context, which a linear model cannot fit.
"""

import logging

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchopt_lab.modules import StochasticKnapsack

ITEMS, CONTEXT, CAPACITY, PENALTY = 10, 5, 4.0, 4.0
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def days(effects: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each day's context, and the rewards that are revealed after the choice."""
    context = torch.randn(count, CONTEXT)
    return context, (1 + context @ effects / 3) ** 4 * (0.5 + torch.rand(count, ITEMS))


class Planner(L.LightningModule):
    def __init__(self, predictor: nn.Module, weights: Tensor, loss: str, rate: float) -> None:
        super().__init__()
        self.predictor, self.weights, self.loss, self.rate = predictor, weights, loss, rate
        self.knapsack = StochasticKnapsack(CAPACITY, PENALTY, surrogate="perturbation", smoothing=0.5, draws=8)

    def value(self, choice: Tensor, rewards: Tensor) -> Tensor:
        overload = (choice @ self.weights.T - CAPACITY).relu().mean(1)
        return (choice * rewards).sum(1) - PENALTY * overload

    def regret(self, context: Tensor, rewards: Tensor) -> Tensor:
        """The share of the best value in hindsight that is lost by choosing from predicted rewards."""
        best = self.knapsack.solve(rewards, self.weights).objective
        choice = self.knapsack(self.predictor(context), self.weights)
        return 1 - self.value(choice, rewards).sum() / best.sum()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        context, rewards = batch
        if self.loss == "regret":
            return self.regret(context, rewards)
        return nn.functional.mse_loss(self.predictor(context), rewards)

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def main(steps: int = 250, tries: int = 3, seed: int = 0) -> dict[str, float]:
    """Returns each method's regret on the test days, at its best learning rate on the validation days."""
    torch.manual_seed(seed)
    effects = torch.randn(CONTEXT, ITEMS) / CONTEXT**0.5
    weights = (0.5 + torch.rand(ITEMS)) * (0.5 + torch.rand(32, ITEMS))  # 32 scenarios, the same on every day
    train, validation, test = (days(effects, count) for count in (1000, 1000, 4000))

    def trained(kind: str, loss: str, rate: float) -> Planner:
        torch.manual_seed(seed)
        if kind == "linear":
            predictor = nn.Sequential(nn.Linear(CONTEXT, ITEMS))
        else:
            predictor = nn.Sequential(nn.Linear(CONTEXT, 64), nn.ReLU(), nn.Linear(64, ITEMS))
        predictor[-1].bias.data = train[1].mean(0)
        model = Planner(predictor, weights, loss, rate)
        loader = DataLoader(TensorDataset(*train), batch_size=50, shuffle=True)
        L.Trainer(accelerator="cpu", max_steps=steps, **QUIET).fit(model, loader)
        return model

    scores = {}
    for kind, rates in {"linear": (0.1, 0.3, 0.03), "network": (0.01, 0.003, 0.03)}.items():
        for loss in ("regret", "squared error"):
            models, name = [trained(kind, loss, rate) for rate in rates[:tries]], f"{kind}, {loss}"
            scores[name] = min(models, key=lambda model: model.regret(*validation)).regret(*test).item()
            print(f"{name:<24}regret {scores[name]:.2%} on new days")
    return scores


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    main()
