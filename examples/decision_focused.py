"""Predicts rewards for `StochasticKnapsack`, trained on squared error and then on the regret of its choices.

The data are synthetic. Rewards are a noisy polynomial of the context, which a linear model cannot fit. A model that
can fit them has little to gain from regret.
"""

import logging

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchopt_lab.linear import regret
from torchopt_lab.modules import Perturbed, StochasticKnapsack

ITEMS, CONTEXT, CAPACITY, PENALTY = 10, 5, 4.0, 4.0
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def days(effects: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each day's context, and the rewards that are revealed after the choice."""
    context = torch.randn(count, CONTEXT)
    return context, (1 + context @ effects / 3) ** 4 * (0.5 + torch.rand(count, ITEMS))


class Planner(L.LightningModule):
    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.predictor, self.weights = nn.Linear(CONTEXT, ITEMS), weights
        self.knapsack = Perturbed(StochasticKnapsack(CAPACITY, PENALTY), smoothing=0.5, draws=8)

    def fit_least_squares(self, context: Tensor, rewards: Tensor) -> None:
        fit = torch.linalg.lstsq(nn.functional.pad(context, (0, 1), value=1), rewards).solution
        self.predictor.load_state_dict({"weight": fit[:-1].T, "bias": fit[-1]})

    def regret(self, context: Tensor, rewards: Tensor) -> Tensor:
        """The share of the best value in hindsight that is lost by choosing from predicted rewards."""
        best = self.knapsack.layer.solve(rewards, self.weights)
        lost = regret(self.knapsack, self.predictor(context), rewards, best.solution, inputs=(self.weights,))
        return lost.sum() / best.objective.sum()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.regret(*batch)

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.05)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def compare(steps: int, seed: int) -> dict[str, float]:
    """The regret on new days, before and after training on it."""
    torch.manual_seed(seed)
    effects = torch.randn(CONTEXT, ITEMS) / CONTEXT**0.5
    weights = (0.5 + torch.rand(ITEMS)) * (0.5 + torch.rand(32, ITEMS))  # 32 scenarios, the same on every day
    train, test, model = days(effects, 1000), days(effects, 4000), Planner(weights)
    model.fit_least_squares(*train)
    before = model.regret(*test).item()
    loader = DataLoader(TensorDataset(*train), batch_size=50, shuffle=True)
    L.Trainer(accelerator="cpu", max_steps=steps, **QUIET).fit(model, loader)
    return {"squared error": before, "regret": model.regret(*test).item()}


def main(steps: int = 250, seeds: int = 5) -> list[dict[str, float]]:
    scores = []
    for seed in range(seeds):
        scores.append(compare(steps, seed))
        print(f"seed {seed}: regret " + ", ".join(f"{score:.1%} by {name}" for name, score in scores[-1].items()))
    return scores


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    main()
