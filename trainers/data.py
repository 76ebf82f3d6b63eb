"""What every data module shares."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, Protocol, TypeVar

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.reduce import Reduce
from torchopt_lab.trainers.place import Place


class AnyShard(Protocol):
    fingerprint: list[float]
    """Numbers that tell this data from other data."""

    @property
    def has_held_out(self) -> bool: ...


Shard = TypeVar("Shard", bound=AnyShard)


class ShardedData(LightningDataModule, Generic[Shard]):
    """A solver reads its rows itself, as often as a step needs, so the loader only counts the steps."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: list[str] = []
        """What was dropped, merged or assumed in reading."""

    def shard(self, place: Place) -> Shard:
        """This process's rows, on its device. All processes call it together."""
        raise NotImplementedError

    def train_dataloader(self) -> "_OneStep":
        return _OneStep()


class _OneStep:
    def __iter__(self) -> Iterator[int]:
        return iter([0])

    def __len__(self) -> int:
        return 1


def checked_share(holdout: float) -> float:
    if not 0 <= holdout < 1:
        raise InputError(f"holdout must be a share from 0 to below 1, not {holdout!r}.")
    return holdout


def fingerprint_of(chunks: Iterable[Sequence[Tensor]], count: int, reduce: Reduce, device: torch.device) -> list[float]:
    """A few sums over chunks of `count` tensors, which change with the data but not with its split among processes."""
    sums = torch.zeros(count, 3, dtype=torch.float64, device=device)
    for chunk in chunks:
        for own, tensor in zip(sums, chunk, strict=True):
            own[0] += tensor.numel()
            own[1] += torch.linalg.vector_norm(tensor.double()).square()
            own[2] += tensor.double().clamp(min=0).sum()
    return reduce(sums).flatten().tolist()
