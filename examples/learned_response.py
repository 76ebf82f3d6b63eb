"""Trains a network through DELPHI with Lightning: it learns how mobility drives the infection rate.

The regions are made up. The network sees only their mobility and their reported cases, never the rate itself.
"""

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchopt_lab.epidemic import Compartments, Parameters
from torchopt_lab.modules import DELPHI

PARAMETERS, OUTBREAK = Parameters(alpha=0.5), Compartments(S=1e6, E=500, I=200)


class LearnedResponse(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.response = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1), nn.Softplus())
        self.delphi = DELPHI()

    def forward(self, mobility: Tensor) -> Tensor:
        gamma = self.response(mobility[..., None] - 0.5)[..., 0]
        return self.delphi(PARAMETERS, OUTBREAK, mobility.shape[-1] - 1, gamma).cases.diff()

    def error(self, mobility: Tensor, new_cases: Tensor) -> Tensor:
        return (self(mobility).log1p() - new_cases.log1p()).square().mean()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.error(*batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.02)


def made_up_regions(count: int, days: int) -> tuple[Tensor, Tensor]:
    phase, period = 6.3 * torch.rand(count, 1), 6 + 10 * torch.rand(count, 1)
    mobility = 0.5 + 0.5 * torch.sin(phase + torch.arange(days + 1) / period)
    cases = DELPHI()(PARAMETERS, OUTBREAK, days, gamma=0.3 + 1.2 * mobility**2).cases
    return mobility, torch.poisson(cases.diff())


def main(epochs: int = 30, days: int = 40) -> tuple[float, float]:
    """The error on unseen regions before and after training."""
    torch.manual_seed(0)
    model, training, unseen = LearnedResponse(), made_up_regions(64, days), made_up_regions(16, days)
    before = model.error(*unseen).item()
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", barebones=True)
    trainer.fit(model, DataLoader(TensorDataset(*training), batch_size=16, shuffle=True))
    after = model.error(*unseen).item()
    print(f"Mean squared error of log daily cases in unseen regions: {before:.3f} before, {after:.3f} after")
    return before, after


if __name__ == "__main__":
    main()
