"""Predicts travel times for a shortest path, trained on `SPOPlusLoss` or on squared error.

The data are synthetic. Times are a noisy polynomial of the day's context, which a linear model cannot fit. Squared
error spends the model on the slowest roads, which no good route takes; SPO+ spends it on choosing the route.
"""

import torch
from torch import Tensor, nn

from torchopt_lab.cutting import Domain
from torchopt_lab.datasets.programs import grid_flow
from torchopt_lab.linear import regret
from torchopt_lab.modules import LinearProgram, SPOPlusLoss

SIDE, CONTEXT, DEGREE, BATCH = 5, 5, 6, 32


def days(effects: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each day's context, and the times that are revealed after the route is chosen."""
    context = torch.randn(count, CONTEXT)
    times = ((context @ effects / CONTEXT**0.5 + 3) ** DEGREE + 1) / 3.5**DEGREE
    return context, times * (0.5 + torch.rand_like(times))


def compare(router: LinearProgram, steps: int, seed: int) -> dict[str, float]:
    """How much longer each model's routes take than the best ones, on new days."""
    torch.manual_seed(seed)
    effects = torch.randint(2, (CONTEXT, router.domain.continuous)).float()
    (context, times), (new_context, new_times) = days(effects, 1000), days(effects, 1000)

    model, loss, routes = nn.Linear(*effects.shape), SPOPlusLoss(router), router(times)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in torch.randint(len(times), (steps, BATCH)):
        optimizer.zero_grad()
        loss(model(context[batch]), times[batch], routes[batch]).backward()
        optimizer.step()
        schedule.step()

    # The baseline is solved exactly, so it loses nothing to its training.
    fit = torch.linalg.lstsq(nn.functional.pad(context, (0, 1), value=1), times).solution
    predictions = {"squared error": new_context @ fit[:-1] + fit[-1], "SPO+": model(new_context).detach()}
    best = router.solve(new_times)
    return {
        name: (regret(router, predicted, new_times, best.solution).sum() / best.objective.sum()).item()
        for name, predicted in predictions.items()
    }


def main(steps: int = 400, seeds: int = 5) -> list[dict[str, float]]:
    rows, supply = grid_flow(SIDE)
    router = LinearProgram(Domain(continuous=rows.shape[1], continuous_bounds=(0, 1), A_eq=rows, b_eq=supply))
    scores = []
    for seed in range(seeds):
        scores.append(compare(router, steps, seed))
        print(f"seed {seed}: regret " + ", ".join(f"{score:.1%} by {name}" for name, score in scores[-1].items()))
    return scores


if __name__ == "__main__":
    main()
