"""Meta-learns an embedding and a ridge through `SparseRegression` with `torch.func`, to fit a curve from six points.

The tasks are synthetic: each is a noisy wave on a slope, with its own amplitude, phase, frequency and gradient.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from torchopt_lab.modules import SparseRegression

WIDTH, SHOTS, ROWS, NOISE, BATCH = 8, 6, 20, 0.2, 32
RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
Embedding = Callable[[Tensor], Tensor]


def tasks(count: int) -> tuple[Tensor, Tensor]:
    """Inputs (count, ROWS, 1) and targets (count, ROWS)."""
    x = 6 * torch.rand(count, ROWS) - 3
    amplitude, phase, frequency, slope = torch.rand(4, count, 1)
    y = (0.5 + 1.5 * amplitude) * torch.sin((1.5 + 0.5 * frequency) * x + 2 * math.pi * phase) + (slope - 0.5) * x
    return x[..., None], y + NOISE * torch.randn_like(y)


def held_out_error(features: Tensor, y: Tensor, ridge: Tensor | float) -> Tensor:
    """Fits the head to a task's first rows, and returns the squared error on its other rows. Tasks may be batched."""
    # With every column allowed the head is ridge regression, so the error has no jumps for the gradient to miss.
    head = SparseRegression(features.shape[-1], ridge, fit_intercept=False)
    model = head(features[..., :SHOTS, :], y[..., :SHOTS])
    return (model.predict(features[..., SHOTS:, :]) - y[..., SHOTS:]).square().mean()


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(1, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, WIDTH))


def meta_trained(x: Tensor, y: Tensor, steps: int, rate: float = 0.02) -> tuple[Embedding, float]:
    """Descends the held-out error. Each task's gradient is clipped alone, so one wild fit cannot steer a step."""
    embedding = network()
    parameters = {**dict(embedding.named_parameters()), "log_ridge": nn.Parameter(torch.tensor(-1.0))}

    def task_loss(values: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
        weights = {name: value for name, value in values.items() if name != "log_ridge"}
        return held_out_error(functional_call(embedding, weights, x), y, values["log_ridge"].exp())

    per_task = vmap(grad(task_loss), in_dims=(None, 0, 0))  # The whole batch of tasks is still one solve.
    optimizer = torch.optim.Adam(parameters.values(), lr=rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        chosen, rows = torch.randint(len(x), (BATCH, 1)), torch.randperm(ROWS)
        values = {name: value.detach() for name, value in parameters.items()}
        gradients = per_task(values, x[chosen, rows], y[chosen, rows])
        norms = torch.cat([each.reshape(BATCH, -1) for each in gradients.values()], 1).norm(dim=1)
        shares = 1 / (BATCH * (norms / norms.quantile(0.9)).clamp(min=1))
        for name, parameter in parameters.items():
            parameter.grad = torch.tensordot(shares, gradients[name], 1)
        optimizer.step()
        schedule.step()
    return embedding, parameters["log_ridge"].exp().item()


def pretrained(x: Tensor, y: Tensor, steps: int, rate: float, decay: float) -> Embedding:
    """Ordinary multi-task training: the same network under one free linear head for each training task."""
    embedding, heads = network(), nn.Parameter(torch.zeros(len(x), WIDTH, 1))
    optimizer = torch.optim.Adam([{"params": embedding.parameters()}, {"params": [heads], "lr": 0.05}], lr=rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = nn.functional.mse_loss((embedding(x) @ heads)[..., 0], y) + decay * heads.square().sum(1).mean()
        loss.backward()
        optimizer.step()
        schedule.step()
    return embedding


def raw(x: Tensor) -> Tensor:
    return torch.cat([x, torch.ones_like(x)], -1)


def bumps(x: Tensor, width: float) -> Tensor:
    return torch.exp(-0.5 * ((x - torch.linspace(-3.5, 3.5, 16)) / width).square())


def main(steps: int = 300, trials: int = 1000, tries: int = 3, seed: int = 0) -> dict[str, float]:
    """Returns each method's squared error on the test tasks, at its best setting on the validation tasks."""
    torch.manual_seed(seed)
    train, validation, test = (tasks(count) for count in (200, trials // 4, trials))
    rates_and_decays = ((0.02, 0.1), (0.01, 0.4), (0.005, 0.03))[:tries]

    @torch.no_grad()
    def error(setting: tuple[Embedding, float], x: Tensor, y: Tensor) -> float:
        embedding, ridge = setting
        return held_out_error(embedding(x), y, ridge).item()

    candidates = {
        "meta-learned": [meta_trained(*train, steps)],
        "pretrained": product([pretrained(*train, 2 * steps, *each) for each in rates_and_decays], RIDGES),
        "Gaussian bumps": product([partial(bumps, width=width) for width in (0.3, 0.45, 0.6, 0.8, 1.1)], RIDGES),
        "raw input": product([raw], RIDGES),
    }
    scores = {}
    for name, settings in candidates.items():
        best = min(settings, key=lambda setting: error(setting, *validation))
        scores[name] = error(best, *test)
        print(f"{name:<16}squared error {scores[name]:.3f} on new tasks, with ridge {best[1]:.2g}")
    return scores


if __name__ == "__main__":
    main()
