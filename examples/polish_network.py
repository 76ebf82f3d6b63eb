"""Trains a ReLU network on an L1 loss with Adam, and then polishes it with INGD until it is certified stationary."""

import torch
from torch import nn

from torchopt_lab.optim import INGD


def main(width: int = 16, rows: int = 200, adam_steps: int = 3000) -> tuple[float, float]:
    """Returns the loss after Adam, and after INGD."""
    torch.manual_seed(0)
    X = torch.randn(rows, 4, dtype=torch.float64)
    y = (X[:, 0] * X[:, 1]).abs() + X[:, 2].sin()
    model = nn.Sequential(nn.Linear(4, width), nn.ReLU(), nn.Linear(width, 1)).double()

    def closure() -> torch.Tensor:
        model.zero_grad()
        loss = (model(X)[:, 0] - y).abs().mean()
        loss.backward()
        return loss

    adam = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, adam_steps)
    for _ in range(adam_steps):
        adam.step(closure)
        schedule.step()
    before = closure().item()

    result = INGD(model.parameters(), radius=1e-3, tol=1e-3).solve(closure)
    print(f"Loss after Adam: {before:.6g}")
    print(result)
    return before, result.objective.item()


if __name__ == "__main__":
    main()
