"""Trains a value model for what its bids win, through the smooth replay, and scores it on real auctions."""

import torch
from torch import nn

from torchopt_lab.bidding import hindsight_optimum
from torchopt_lab.modules import RoSBidder


def auctions(campaigns: int, rounds: int) -> tuple[torch.Tensor, ...]:
    features = torch.randn(campaigns, rounds, 3)
    values = (features @ torch.tensor([1.5, -1.0, 0.0])).sigmoid()
    return features, values, torch.rand(campaigns, rounds)


def main(steps: int = 40, rounds: int = 100) -> tuple[float, float]:
    """Returns the share of the hindsight optimum that is won before training, and after."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 1), nn.Sigmoid(), nn.Flatten(-2))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    bidder = RoSBidder(rounds, budget=0.05 * rounds)
    test_features, test_values, test_rivals = auctions(200, rounds)
    best = hindsight_optimum(test_values, test_rivals, budget=bidder.budget).objective.sum()

    def score() -> float:
        won = bidder.replay(model(test_features), test_rivals).solution.allocations
        return ((test_values * won).sum() / best).item()

    before = score()
    for _ in range(steps):
        features, values, rivals = auctions(64, rounds)
        # The bidder sees the predictions, and the loss counts the true value of what it wins.
        won = bidder.replay(model(features), rivals, smoothing=0.05).solution.allocations
        optimizer.zero_grad()
        (-(values * won).sum(1).mean()).backward()
        optimizer.step()
    after = score()
    print(f"Share of the hindsight optimum: {before:.1%} before training, {after:.1%} after")
    return before, after


if __name__ == "__main__":
    main()
