"""Learns an embedding through a `MulticlassSVM` head, and classifies digits of unseen classes from five examples each.

Data: Optical Recognition of Handwritten Digits (E. Alpaydin and C. Kaynak, UCI), as bundled with scikit-learn.
"""

import logging
from collections.abc import Callable
from functools import partial

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchopt_lab.modules import MulticlassSVM

WAYS, SHOTS, QUERIES = 3, 5, 10
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
Head = Callable[[Tensor, Tensor], Tensor]


def episodes(images: Tensor, labels: Tensor, classes: Tensor, count: int) -> Tensor:
    """(count, WAYS, SHOTS + QUERIES, 8, 8): in each episode, a few images from each of a few of these classes."""
    drawn = classes[torch.rand(count, len(classes)).argsort()[:, :WAYS]]
    members = (labels == drawn.view(-1, 1)).float()
    return images[members.multinomial(SHOTS + QUERIES)].unflatten(0, (count, WAYS))


def turned(batch: Tensor) -> Tensor:
    """Turns or mirrors each class of each episode at random, which makes eight classes of every digit."""
    for change in (partial(torch.flip, dims=[-1]), partial(torch.flip, dims=[-2]), lambda images: images.mT):
        batch = torch.where(torch.rand(len(batch), WAYS, 1, 1, 1) < 0.5, change(batch), batch)
    return batch


def svm_head(shots: Tensor, queries: Tensor, C: float) -> Tensor:
    """The whole batch of episodes is one call."""
    labels = torch.arange(WAYS).repeat_interleave(SHOTS)
    return MulticlassSVM(C)(shots.flatten(1, 2), labels).predict(queries).mT


def prototype_head(shots: Tensor, queries: Tensor) -> Tensor:
    """The nearest class mean, as in prototypical networks."""
    return -torch.cdist(shots.mean(2), queries).square()


class FewShot(L.LightningModule):
    def __init__(self, network: nn.Module, head: Head, rate: float = 0.0) -> None:
        super().__init__()
        self.network, self.head, self.rate = network, head, rate
        self.log_sharpness = nn.Parameter(torch.tensor(2.0))

    def forward(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        """Class scores (episodes, WAYS, queries), and the right answers (episodes, queries)."""
        points = nn.functional.normalize(self.network(batch.reshape(-1, 1, 8, 8))).unflatten(0, batch.shape[:3])
        scores = self.head(points[:, :, :SHOTS], points[:, :, SHOTS:].flatten(1, 2))
        return self.log_sharpness.exp() * scores, torch.arange(WAYS).repeat_interleave(QUERIES).expand(len(batch), -1)

    def training_step(self, batch: Tensor) -> Tensor:
        return nn.functional.cross_entropy(*self(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The heads' scores have different scales, so the sharpness must adapt quickly.
        groups = [{"params": self.network.parameters()}, {"params": [self.log_sharpness], "lr": 0.1}]
        return torch.optim.Adam(groups, lr=self.rate)

    @torch.no_grad()
    def accuracy(self, batch: Tensor) -> float:
        scores, answers = self(batch)
        return (scores.argmax(1) == answers).float().mean().item()


def main(steps: int = 100, trials: int = 300, tries: int = 2, seed: int = 0) -> dict[str, float]:
    """Returns each method's accuracy on three test classes, at its best setting on three validation classes."""
    torch.manual_seed(seed)
    digits = load_digits()
    images, labels = torch.tensor(digits.images / 16).float(), torch.tensor(digits.target)
    split = zip(torch.randperm(10).split([4, 3, 3]), (4 * steps, trials // 3, trials), strict=True)
    train, validation, test = (episodes(images, labels, classes, count) for classes, count in split)
    train = turned(train)

    def network() -> nn.Module:
        torch.manual_seed(seed)
        return nn.Sequential(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(3, 2, 1), nn.Flatten())

    def trained(head: Head, rate: float) -> FewShot:
        model = FewShot(network(), head, rate)
        L.Trainer(accelerator="cpu", max_epochs=1, **QUIET).fit(model, DataLoader(train, batch_size=4))
        return model

    rates = (1e-2, 3e-3)[:tries]
    heads = [partial(svm_head, C=C) for C in (10.0, 1.0, 100.0)[: 2 * tries - 1]]
    candidates = {
        "trained through the SVM": [trained(heads[0], rate) for rate in rates],
        "trained through prototypes": [trained(prototype_head, rate) for rate in rates],
        "untrained network, SVM": [FewShot(network(), head) for head in heads],
        "raw pixels, SVM": [FewShot(nn.Flatten(), head) for head in heads],
    }
    scores = {}
    for name, models in candidates.items():
        scores[name] = max(models, key=lambda model: model.accuracy(validation)).accuracy(test)
        print(f"{name:<28}{scores[name]:.1%} right on unseen classes")
    return scores


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    main()
