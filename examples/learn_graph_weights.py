"""Learns a graph's weights through the MaxCut layer, from nothing but examples of good splits.

Items with features fall into two groups by a hidden rule, which looks at only some of the features. A small network
turns each pair of items into the weight of their edge, and is trained so that the relaxation separates the groups.
"""

import torch
from torch import Tensor, nn

from torchopt_lab.modules import MaxCutSDP

ITEMS, FEATURES = 12, 6


def draw(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Features (count, ITEMS, FEATURES) and sides. Two features tell the sides apart; the rest are loud noise."""
    sides = torch.randint(2, (count, ITEMS), generator=generator) * 2.0 - 1
    features = torch.randn(count, ITEMS, FEATURES, generator=generator) * 2
    features[..., :2] = 0.2 * features[..., :2] + sides[..., None]
    return features, sides


class Splitter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.edge = nn.Sequential(nn.Linear(FEATURES, 16), nn.Tanh(), nn.Linear(16, 1))
        self.relaxation = MaxCutSDP(tol=1e-4)

    def matrix(self, features: Tensor) -> Tensor:
        """A quarter of the Laplacian of the predicted weights."""
        weights = self.edge((features[:, :, None] - features[:, None]).abs())[..., 0]
        return (weights.sum(-1).diag_embed() - weights) / 4

    def loss(self, features: Tensor, sides: Tensor) -> Tensor:
        """How far the relaxation's best beats the true split, once every wrong pair has been given a head start."""
        C, together = self.matrix(features), sides[:, :, None] * sides[:, None]
        best = self.relaxation.solve(C - together / (4 * ITEMS)).objective + ITEMS / 4
        return (best - (C * together).sum((1, 2))).mean()

    @torch.no_grad()
    def accuracy(self, features: Tensor, sides: Tensor) -> float:
        C = self.matrix(features)
        cut = self.relaxation.round(C, self.relaxation(C), sweeps=0)
        return (1 + (cut.signs * sides).mean(1).abs().mean().item()) / 2


def main(steps: int = 150, batch: int = 16) -> tuple[float, float]:
    """The share of new items put on the right side, before and after training."""
    torch.manual_seed(0)
    generator, model = torch.Generator().manual_seed(0), Splitter()
    held_out = draw(4 * batch, generator)
    before, optimiser = model.accuracy(*held_out), torch.optim.Adam(model.parameters(), 0.03)
    for step in range(steps):
        optimiser.zero_grad()
        loss = model.loss(*draw(batch, generator))
        loss.backward()
        optimiser.step()
        if step % 25 == 0:
            print(f"step {step:3}: loss {loss.item():.3f}")
    after = model.accuracy(*held_out)
    print(f"Items on the right side: {before:.0%} before training, {after:.0%} after")
    return before, after


if __name__ == "__main__":
    main()
