"""A process's share of the data's rows, and samples of all processes' rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import randomness
from torchopt_lab.core.processes import ALONE, Processes


class Sample(NamedTuple):
    """`size` rows without repeats. Equal samples name equal rows, in every process."""

    size: int
    seed: int
    draw: int

    def generator(self) -> np.random.Generator:
        return randomness.stream(self.seed, self.draw)


class Rows:
    """This process's rows of some tensors, visited chunk by chunk. Streamed data needs only another `read`.

    `first` is the place of this process's first row among all rows, so that a sample does not depend on the split.
    """

    def __init__(self, tensors: Sequence[Tensor], processes: Processes = ALONE, first: int = 0) -> None:
        self.tensors, self.processes, self.first = tuple(tensors), processes, first
        self.reduce = processes.reduce
        self.device, self.own = tensors[0].device, len(tensors[0])
        self.total = int(self.reduce(torch.full((), self.own, device=self.device)))
        self._drawn: tuple[Sample, list[Tensor]] | None = None

    def read(self, index: slice | Tensor) -> list[Tensor]:
        """Some of this process's rows, with floating-point numbers in float64."""
        parts = (tensor[index] for tensor in self.tensors)
        return [part.double() if part.is_floating_point() else part for part in parts]

    def chunks(self, length: int, sample: Sample | None = None) -> Iterator[list[Tensor]]:
        if sample is None:
            return (self.read(slice(start, start + length)) for start in range(0, self.own, length))
        if self._drawn is None or self._drawn[0] != sample:
            places = randomness.subset(sample.generator(), self.total, sample.size, torch.device("cpu")) - self.first
            self._drawn = sample, self.read(places[(places >= 0) & (places < self.own)].to(self.device))
        drawn = self._drawn[1]
        return ([part[start : start + length] for part in drawn] for start in range(0, len(drawn[0]), length))

    def mean(self, total_of: Callable[..., Tensor], shape: Sequence[int], length: int, sample: Sample | None) -> Tensor:
        """The mean over all processes' rows, given `total_of(*chunk)`, a sum of that shape over at most `length`."""
        total = torch.zeros(shape, dtype=torch.float64, device=self.device)
        for chunk in self.chunks(length, sample):
            total += total_of(*chunk)
        return self.reduce(total) / (self.total if sample is None else sample.size)
