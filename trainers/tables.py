"""Data modules for problems that are a sum over the rows of a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks, randomness
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.rows import Rows
from torchopt_lab.core.scaling import Scaling
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.datasets.regressions import planted
from torchopt_lab.files.tables.encoding import ColumnCode, feature_names
from torchopt_lab.files.tables.streams import Stream, open_stream
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks import classes
from torchopt_lab.files.tasks.items import Items, read_items
from torchopt_lab.files.tasks.regression import RegressionDataset
from torchopt_lab.trainers.data import ShardedData, checked_share, fingerprint_of
from torchopt_lab.trainers.streaming import StreamedRows

CHUNK_ROWS = 32_768


@dataclass
class TableShard:
    rows: Rows
    held: Rows | None
    fingerprint: list[float]
    scaling: Scaling | None = None
    """What was done to the first tensor, if it came from a file."""
    about: dict[str, Any] = field(default_factory=dict)
    """From a file: its `target`, `codes` and `classes`, or a knapsack's `names` and `rewards`."""

    @property
    def has_held_out(self) -> bool:
        return self.held is not None

    @property
    def names(self) -> list[str] | None:
        return feature_names(self.about["codes"]) if "codes" in self.about else self.about.get("names")


class RowData(ShardedData[TableShard]):
    def __init__(self, holdout: float, seed: int) -> None:
        super().__init__()
        self.holdout, self.seed = checked_share(holdout), checks.whole_number("seed", seed, 0)

    def _split(
        self, tensors: Sequence[Tensor], processes: Processes, scaling: Scaling | None = None, **about: Any
    ) -> TableShard:
        """Copies this process's part of the training and the held-out rows."""
        held = randomness.held_out(len(tensors[0]), self.holdout, self.seed)

        def part(mask: np.ndarray) -> Rows:
            span = processes.span(0, int(mask.sum()))
            index = slice(span.start, span.stop) if mask.all() else np.flatnonzero(mask)[span.start : span.stop]
            own = [
                tensor[index].to(processes.device, copy=mask.all().item() and processes.size > 1) for tensor in tensors
            ]
            return Rows(own if scaling is None else [scaling.apply(own[0]), *own[1:]], processes, span.start)

        rows = part(~held)
        return TableShard(rows, part(held) if held.any() else None, _fingerprint(rows), scaling, about)


class TensorData(RowData):
    """Tensors with one row for each record, such as X and y, used as they are. Every process passes all the rows."""

    def __init__(self, *tensors: Tensor, holdout: float = 0.0, seed: int = 0) -> None:
        super().__init__(holdout, seed)
        self.tensors = [checks.as_tensor(f"tensors[{index}]", tensor).detach() for index, tensor in enumerate(tensors)]
        counts = [len(tensor) if tensor.ndim else 0 for tensor in self.tensors]
        if len(set(counts)) != 1 or not counts[0]:
            raise InputError(f"The tensors must have the same number of rows, at least one, but they have {counts}.")
        for index, tensor in enumerate(self.tensors):
            if tensor.is_floating_point():
                checks.check_finite(f"tensors[{index}]", tensor)

    def shard(self, processes: Processes) -> TableShard:
        return self._split(self.tensors, processes)


class _LabelledData(RowData):
    """A table with a target column, whose other columns are encoded and standardised as the commands do."""

    categorical: bool

    def __init__(
        self,
        path: str | None = None,
        target: str | None = None,
        ignore: Sequence[str] = (),
        holdout: float = 0.2,
        stream: bool = False,
        chunk_rows: int = CHUNK_ROWS,
        seed: int = 0,
    ) -> None:
        """
        Args:
            path: Any table that the commands read. Without one, made-up data with a known answer.
            target: The column to predict.
            ignore: Columns to leave out.
            holdout: The share of rows on which the error is measured; of a streamed file, the last ones.
            stream: Read a Parquet or .npy file of numbers from disk on every pass, `chunk_rows` at a time.
        """
        super().__init__(holdout, seed)
        if path is not None and target is None:
            raise InputError(f"Name the column of {path} to predict in the data's target.")
        self.path, self.target, self.ignore, self.stream = path, target or "y", list(ignore), stream
        self.chunk_rows = checks.whole_number("chunk_rows", chunk_rows, 1)

    def shard(self, processes: Processes) -> TableShard:
        if self.stream and self.path is not None:
            return self._streamed(processes.all_or_none(self._open), processes)
        X, y, about = processes.all_or_none(self._made_up if self.path is None else self._read)
        return self._split([X, y], processes, Scaling(*(part.to(processes.device) for part in Scaling.of(X))), **about)

    def _from_table(self, table: Table) -> tuple[Tensor, Tensor, dict[str, Any]]:
        raise NotImplementedError

    def _read(self) -> tuple[Tensor, Tensor, dict[str, Any]]:
        return self._from_table(self._table(self.path))

    def _made_up(self) -> tuple[Tensor, Tensor, dict[str, Any]]:
        X, y, _ = planted(20_000, 40, 5, noise=0.5, correlation=0.5)
        about = {"target": "y", "codes": _number_codes([f"x{column + 1}" for column in range(40)], [0.0] * 40)}
        return (X, (y > 0).long(), about | {"classes": ["no", "yes"]}) if self.categorical else (X, y, about)

    def _open(self) -> Stream:
        stream = open_stream(str(self.path), self.chunk_rows)
        target = stream.heading().column(self.target, "target")
        left_out = {target, *(stream.heading().column(name, "ignore") for name in self.ignore)}
        if stream.count < 2 or len(left_out) == len(stream.names):
            raise InputError(f"{self.path} needs two or more rows, and a column besides the target.")
        stream.choose([*(column for column in range(len(stream.names)) if column not in left_out), target])
        return stream

    def _streamed(self, stream: Stream, processes: Processes) -> TableShard:
        edge = max(stream.count - round(self.holdout * stream.count), 1)
        spans = processes.span(0, edge), processes.span(edge, stream.count)
        surveys = processes.gather(processes.all_or_none(lambda: self._survey(stream, *spans)))
        origins, all_sums, all_squares, all_labels = zip(*surveys, strict=True)
        origin, sums, squares = origins[0], np.sum(all_sums, 0) / edge, np.sum(all_squares, 0) / edge
        spread = np.sqrt(np.maximum(squares - sums**2, 0))
        mean, spread = (
            torch.from_numpy(part[:-1]).to(processes.device)
            for part in (origin + sums, np.where(spread > 0, spread, 1))
        )
        *names, target = (stream.names[column] for column in stream.chosen)
        about: dict[str, Any] = {"target": target, "codes": _number_codes(names, mean.tolist())}
        labels = mean.new_tensor(sorted(set().union(*all_labels)))
        if self.categorical:
            about["classes"] = [f"{label:.15g}" for label in labels.tolist()]

        def convert(table: Tensor) -> list[Tensor]:
            y = table[:, -1].contiguous()
            return [(table[:, :-1] - mean).div_(spread), torch.searchsorted(labels, y) if self.categorical else y]

        training, held = _streamed_rows(stream, edge, self.chunk_rows, processes, convert)
        return TableShard(training, held, _fingerprint(training), Scaling(mean, spread), about)

    def _survey(
        self, stream: Stream, training: range, held: range
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, set[float]]:
        """Checks every cell. Returns the first row, the training rows' sums and squares about it, and the labels."""
        origin, labels = stream.read(0, 1)[0], set[float]()
        sums, squares = np.zeros_like(origin), np.zeros_like(origin)
        for span in (training, held):
            for chunk in stream.chunks(span, self.chunk_rows):
                if self.categorical:
                    labels.update(np.unique(chunk[:, -1]).tolist())
                if len(labels) > classes.MAX_CLASSES:
                    raise InputError(
                        f"{self.path}: {self.target} has over {classes.MAX_CLASSES:,} classes. Name another target."
                    )
                if span is training:
                    chunk -= origin
                    sums, squares = sums + chunk.sum(0), squares + np.einsum("ij,ij->j", chunk, chunk)
        return origin, sums, squares, labels


class RegressionData(_LabelledData):
    """A table with a number to predict, for `SparseRegressionModule`."""

    categorical = False

    def _from_table(self, table: Table) -> tuple[Tensor, Tensor, dict[str, Any]]:
        data = RegressionDataset.read(table, self.target, self.ignore)
        return torch.from_numpy(data.X), torch.from_numpy(data.y), {"target": data.target, "codes": data.codes}


class ClassificationData(_LabelledData):
    """A table with a column of classes, for `SVMModule`."""

    categorical = True

    def _from_table(self, table: Table) -> tuple[Tensor, Tensor, dict[str, Any]]:
        target = classes.target_name(table, self.target)
        known = classes.labelled(table, target)
        schema = classes.learn_schema(known, target, self.ignore)
        return *classes.Examples.read(known, schema), {
            "target": target,
            "codes": schema.codes,
            "classes": schema.classes,
        }


class ScenarioData(RowData):
    """The scenarios and rewards of a knapsack, for `KnapsackModule`."""

    def __init__(
        self,
        path: str | None = None,
        rewards: str | None = None,
        holdout: float = 0.0,
        stream: bool = False,
        chunk_rows: int = CHUNK_ROWS,
        seed: int = 0,
    ) -> None:
        """
        Args:
            path: A row for each scenario and a column for each item. Without one, the published random instance.
            rewards: A file as the knapsack command takes it.
            holdout: The share of scenarios on which the choice is valued afresh; of a streamed file, the last ones.
            stream: Read a Parquet or .npy file of numbers from disk on every pass, `chunk_rows` at a time.
        """
        super().__init__(holdout, seed)
        if (path is None) != (rewards is None):
            raise InputError("The data's path and rewards go together. Give both files, or neither.")
        self.path, self.rewards, self.stream = path, rewards, stream
        self.chunk_rows = checks.whole_number("chunk_rows", chunk_rows, 1)

    def shard(self, processes: Processes) -> TableShard:
        if self.path is None:
            rewards, scenarios = published_instance(50_000, 20)
            return self._split([scenarios], processes, names=[f"item{item + 1}" for item in range(20)], rewards=rewards)
        if not self.stream:
            names, rewards, scenarios = processes.all_or_none(lambda: self._items(self._table(self.path)))
            return self._split([scenarios], processes, names=names, rewards=rewards)
        stream = processes.all_or_none(lambda: open_stream(str(self.path), self.chunk_rows))
        names, rewards, _ = processes.all_or_none(lambda: self._items(stream.heading()))
        stream.choose([stream.names.index(name) if name in stream.names else item for item, name in enumerate(names)])
        edge = max(stream.count - round(self.holdout * stream.count), 1)
        own = processes.span(0, stream.count)
        processes.all_or_none(lambda: sum(map(len, stream.chunks(own, self.chunk_rows))))  # Checks every cell.
        training, held = _streamed_rows(stream, edge, self.chunk_rows, processes, lambda table: [table])
        return TableShard(training, held, _fingerprint(training), None, {"names": names, "rewards": rewards})

    def _items(self, scenarios: Table) -> Items:
        return read_items(scenarios, self._table(self.rewards))


def _streamed_rows(
    stream: Stream, edge: int, chunk_rows: int, processes: Processes, convert: Callable[[Tensor], list[Tensor]]
) -> tuple[Rows, Rows | None]:
    """This process's part of the rows before `edge`, and of the held-out ones from there on."""

    def rows(first: int, last: int) -> Rows:
        span = processes.span(first, last)

        def read(start: int, stop: int) -> list[Tensor]:
            return convert(torch.from_numpy(stream.read(span.start + start, span.start + stop)).to(processes.device))

        return StreamedRows(read, len(span), chunk_rows, processes, span.start - first)

    return rows(0, edge), rows(edge, stream.count) if edge < stream.count else None


def _number_codes(names: Sequence[str], means: Sequence[float]) -> list[ColumnCode]:
    return [
        ColumnCode(column=name, kind="number", fill=mean, levels=[], separator="")
        for name, mean in zip(names, means, strict=True)
    ]


def _fingerprint(rows: Rows) -> list[float]:
    total, first = torch.zeros(len(rows.tensors), 3, dtype=torch.float64, device=rows.device), rows.first
    for chunk in rows.chunks(CHUNK_ROWS):
        total += torch.stack([fingerprint_of(tensor, first) for tensor in chunk])
        first += len(chunk[0])
    return rows.reduce(total).flatten().tolist()
