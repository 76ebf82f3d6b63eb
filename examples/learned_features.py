"""Learns a feature map through `SparseRegression`, so that new tasks can be fitted from ten rows.

The tasks are synthetic. Each one's target depends on two of twelve hidden directions, which all tasks share.
"""

import logging
from collections.abc import Callable
from itertools import product

import lightning as L
import torch
from sklearn.decomposition import DictionaryLearning
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchopt_lab.modules import SparseRegression

WIDTH, K, SHOTS, ROWS, NOISE = 12, 2, 10, 20, 0.3
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
Fit = Callable[[Tensor, Tensor, float], Tensor]


def tasks(directions: Tensor, count: int) -> tuple[Tensor, Tensor]:
    X = torch.randn(count, ROWS, WIDTH)
    weights = torch.randn(count, WIDTH, 1) * (torch.rand(count, WIDTH, 1).argsort(1) < K)
    return X, (X @ directions @ weights)[..., 0] + NOISE * torch.randn(count, ROWS)


def sparse_fit(X: Tensor, y: Tensor, ridge: float) -> Tensor:
    return SparseRegression(K, ridge, fit_intercept=False)(X, y).weight


def dense_fit(X: Tensor, y: Tensor, ridge: float) -> Tensor:
    return torch.linalg.solve(X.mT @ X + ridge * torch.eye(WIDTH), (X * y[..., None]).sum(1))


def error(fit: Fit, feature_map: Tensor, ridge: float, X: Tensor, y: Tensor) -> float:
    """Fits each task to its first rows, and returns the squared error on its other rows."""
    features = X @ feature_map
    weight = fit(features[:, :SHOTS], y[:, :SHOTS], ridge)
    return nn.functional.mse_loss((features[:, SHOTS:] * weight[:, None]).sum(2), y[:, SHOTS:]).item()


class FeatureMap(L.LightningModule):
    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate
        self.directions = nn.Parameter(torch.eye(WIDTH))
        self.regression = SparseRegression(K, ridge=1.0, fit_intercept=False)

    def forward(self) -> Tensor:
        """Unit columns, since longer ones would escape the ridge."""
        return nn.functional.normalize(self.directions, dim=0)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        # The optimal value is continuous where the support changes. A held-out error jumps there, unseen by gradients.
        X, y = batch
        return self.regression.solve(X @ self(), y).objective.mean()

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def main(steps: int = 400, trials: int = 400, tries: int = 2, seed: int = 0) -> dict[str, float]:
    """Returns each method's squared error on the test tasks, at its best setting and ridge on the validation tasks."""
    torch.manual_seed(seed)
    directions, identity = torch.linalg.qr(torch.randn(WIDTH, WIDTH)).Q, torch.eye(WIDTH)
    train, validation, test = (tasks(directions, count) for count in (400, trials // 5, trials))

    def trained(rate: float) -> Tensor:
        model = FeatureMap(rate)
        loader = DataLoader(TensorDataset(*train), batch_size=32, shuffle=True)
        L.Trainer(accelerator="cpu", max_steps=steps, **QUIET).fit(model, loader)
        return model().detach()

    def two_stage(alpha: float) -> Tensor:
        """Fits every training task alone, and then looks for a basis in which those weights are sparse."""
        learner = DictionaryLearning(WIDTH, alpha=alpha, max_iter=steps // 3, fit_algorithm="cd", random_state=seed)
        return torch.tensor(learner.fit(dense_fit(*train, 0.5).double().numpy()).components_.T).float()

    candidates = {
        "learned through the layer": (sparse_fit, [trained(rate) for rate in (0.2, 0.1)[:tries]]),
        "dictionary learning": (sparse_fit, [two_stage(alpha) for alpha in (0.3, 0.5, 0.15)[: 2 * tries - 1]]),
        "raw columns, sparse": (sparse_fit, [identity]),
        "raw columns, dense": (dense_fit, [identity]),
        "true directions": (sparse_fit, [directions]),
    }
    scores = {}
    for name, (fit, maps) in candidates.items():
        settings = product([fit], maps, (0.2, 0.7, 3.0))
        scores[name] = error(*min(settings, key=lambda setting: error(*setting, *validation)), *test)
        print(f"{name:<27}squared error {scores[name]:.3f} on new tasks")
    return scores


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    main()
