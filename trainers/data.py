"""What every data module shares."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.core.processes import Processes
from torchopt_lab.files.tables.grid import ReadOptions
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tables.table import Table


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
        self.read_options = ReadOptions()
        self._notes: dict[str, list[str]] = {}

    @property
    def notes(self) -> list[str]:
        """What was dropped, merged or assumed in reading."""
        return [note for notes in self._notes.values() for note in notes]

    def _table(self, path: str | None, *, as_data: bool = False) -> Table:
        """With `as_data`, the first line is no header."""
        table = read_table(str(path), replace(self.read_options, header=False) if as_data else self.read_options)
        self._notes[table.path] = table.notes
        return table

    def shard(self, processes: Processes, *, learn_from_all: bool = False) -> Shard:
        """Reads and splits the data. All processes call it together.

        Args:
            processes: This process's place among those that share the solve.
            learn_from_all: Learn the encoding and scaling from the held-out rows too, as a run begun under checkpoint
                format 1 did.

        Returns:
            This process's rows, on its device.

        Raises:
            InputError: In every process, if any of them meets bad input.
        """
        raise NotImplementedError

    def train_dataloader(self) -> Iterable[int]:
        """One item for each epoch, which is one step of the solver."""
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


def fingerprint_of(tensor: Tensor, first: int = 0) -> Tensor:
    """Three sums that change with the rows, their order and their columns', and add up over consecutive chunks."""
    table = tensor.reshape(len(tensor), math.prod(tensor.shape[1:])).double()
    by_row, by_column = (
        torch.arange(start, start + size, dtype=table.dtype, device=table.device).cos_().add_(2)
        for start, size in zip((first, 0), table.shape, strict=True)
    )
    mixed = table @ by_column
    return torch.stack([by_row.sum(), by_row @ mixed.clamp(min=0), by_row @ mixed.square()])
