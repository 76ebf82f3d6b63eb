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
from torchopt_lab.core.types import TensorLike
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.datasets.regressions import planted
from torchopt_lab.files.tables.choices import checked_options
from torchopt_lab.files.tables.encoding import ColumnCode, feature_names
from torchopt_lab.files.tables.streams import Stream, open_stream
from torchopt_lab.files.tables.table import Table
from torchopt_lab.files.tasks.classes import Schema, read_classes
from torchopt_lab.files.tasks.items import Items, read_items
from torchopt_lab.files.tasks.regression import RegressionSchema, read_regression
from torchopt_lab.files.tasks.split import Examples, Holdout, Split, split_and_encode
from torchopt_lab.files.tasks.surveys import TableSurvey
from torchopt_lab.trainers.data import ShardedData, checked_share, fingerprint_of
from torchopt_lab.trainers.streaming import StreamedRows

CHUNK_ROWS = 32_768
"""The rows of one read, which bounds the memory that a pass needs."""
_MADE_UP_ROWS, _MADE_UP_COLUMNS = 20_000, 40


@dataclass
class TableShard:
    """One process's training rows and held-out rows."""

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

    def _split(self, tensors: Sequence[Tensor], processes: Processes, **about: Any) -> TableShard:
        """For tensors that are used as they are."""
        held = randomness.held_out(len(tensors[0]), self.holdout, self.seed)
        if not held.any():
            rows = _own_rows(tensors, processes)
            return TableShard(rows, None, _fingerprint(rows), None, about)

        def rows_where(mask: np.ndarray) -> Rows:
            span = processes.span(0, int(mask.sum()))
            index = np.flatnonzero(mask)[span.start : span.stop]
            return Rows([tensor[index].to(processes.device) for tensor in tensors], processes, span.start)

        rows = rows_where(~held)
        return TableShard(rows, rows_where(held), _fingerprint(rows), None, about)


class TensorData(RowData):
    """Tensors with one row for each record, used as they are. Every process passes all the rows.

    Args:
        *tensors: What the module sums over, such as X, y and optionally the rows' weights.
        holdout: The share of rows on which the error is measured.
        seed: Fixes which rows are held out.

    Raises:
        InputError: If the tensors differ in their number of rows, have none, or hold NaN or infinity.
    """

    def __init__(self, *tensors: TensorLike, holdout: float = 0.0, seed: int = 0) -> None:
        super().__init__(holdout, seed)
        self.tensors = [checks.as_tensor(f"tensors[{index}]", tensor).detach() for index, tensor in enumerate(tensors)]
        counts = [len(tensor) if tensor.ndim else 0 for tensor in self.tensors]
        if len(set(counts)) != 1 or not counts[0]:
            raise InputError(f"The tensors must have the same number of rows, at least one, but they have {counts}.")
        for index, tensor in enumerate(self.tensors):
            if tensor.is_floating_point():
                checks.check_finite(f"tensors[{index}]", tensor)

    def shard(self, processes: Processes, *, learn_from_all: bool = False) -> TableShard:
        return self._split(self.tensors, processes)


class _LabelledData(RowData):
    """A table with a target column. The others are encoded and standardised by what the training rows hold."""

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
        *,
        separator: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
    ) -> None:
        super().__init__(holdout, seed)
        self.read_options = checked_options(separator, encoding, decimal, header, sheet)
        if path is not None and target is None:
            raise InputError(f"Name the column of {path} to predict in the data's target.")
        self.path, self.target, self.ignore, self.stream = path, target or "y", list(ignore), stream
        self.chunk_rows = checks.whole_number("chunk_rows", chunk_rows, 1)

    def shard(self, processes: Processes, *, learn_from_all: bool = False) -> TableShard:
        if self.stream and self.path is not None:
            return self._streamed(processes.all_or_none(self._open), processes)
        holdout = Holdout(self.holdout, self.seed, learn_from_all)
        data = processes.all_or_none(
            lambda: self._made_up(holdout) if self.path is None else self._read(self._table(self.path), holdout)
        )
        scaling = data.scaling.to(processes.device)
        rows = _own_rows(data.training, processes, scaling)
        held = None if data.held is None else _own_rows(data.held, processes, scaling)
        return TableShard(rows, held, _fingerprint(rows), scaling, _about(data.schema))

    def _read(self, table: Table, holdout: Holdout) -> Split[Schema | RegressionSchema]:
        read = read_classes if self.categorical else read_regression
        return read(table, self.target, self.ignore, holdout)

    def _made_up(self, holdout: Holdout) -> Split[Schema | RegressionSchema]:
        X, y, _ = planted(_MADE_UP_ROWS, _MADE_UP_COLUMNS, 5, noise=0.5, correlation=0.5)
        names = [f"x{column + 1}" for column in range(_MADE_UP_COLUMNS)]
        schema = self._schema_of_numbers("y", ["no", "yes"], names, [0.0] * len(names))
        return split_and_encode(
            Examples(X, (y > 0).long() if self.categorical else y),
            holdout.mask(len(y)),
            lambda _: schema,
            lambda _, examples: examples,
            learn_from_all=holdout.learn_from_all,
        )

    def _schema_of_numbers(
        self, target: str, classes: list[str], names: Sequence[str], means: Sequence[float]
    ) -> Schema | RegressionSchema:
        codes = [
            ColumnCode(column=name, kind="number", fill=mean, levels=[], separator="")
            for name, mean in zip(names, means, strict=True)
        ]
        return Schema(target, classes, codes, None) if self.categorical else RegressionSchema(target, codes)

    def _open(self) -> Stream:
        stream = open_stream(str(self.path), self.chunk_rows)
        target = stream.heading().column(self.target, "target")
        left_out = {target, *(stream.heading().column(name, "ignore") for name in self.ignore)}
        if stream.count < 2 or len(left_out) == len(stream.names):
            raise InputError(f"{self.path} needs two or more rows, and a column besides the target.")
        stream.choose([*(column for column in range(len(stream.names)) if column not in left_out), target])
        return stream

    def _streamed(self, stream: Stream, processes: Processes) -> TableShard:
        edge = _first_held_out(stream, self.holdout)
        spans = processes.span(0, edge), processes.span(edge, stream.count)
        own = processes.all_or_none(
            lambda: TableSurvey.of(stream, *spans, self.chunk_rows, categorical=self.categorical)
        )
        survey = TableSurvey.combined(processes.gather(own))
        scaling = survey.scaling().to(processes.device)
        labels = scaling.mean.new_tensor(sorted(survey.labels))
        *names, target = (stream.names[column] for column in stream.chosen)
        classes = [f"{label:.15g}" for label in labels.tolist()]
        schema = self._schema_of_numbers(target, classes, names, scaling.mean.tolist())

        def convert(table: Tensor) -> list[Tensor]:
            y = table[:, -1].contiguous()
            return [scaling.apply(table[:, :-1]), torch.searchsorted(labels, y) if self.categorical else y]

        def convert_held(table: Tensor) -> list[Tensor]:
            X, y = convert(table)
            # A class that no training row has comes after the last, and so counts as wrong.
            return [X, y.where(torch.isin(table[:, -1], labels), len(labels)) if self.categorical else y]

        rows = _streamed_rows(stream, range(edge), self.chunk_rows, processes, convert)
        held = _streamed_rows(stream, range(edge, stream.count), self.chunk_rows, processes, convert_held)
        return TableShard(rows, held if held.total else None, _fingerprint(rows), scaling, _about(schema))


class RegressionData(_LabelledData):
    """A table with a number to predict, for `SparseRegressionModule`. It is read as `torchopt-lab select` reads it.

    The encoding and scaling of the columns are learnt from the training rows alone.

    Args:
        path: Any table that the commands read. Without one, made-up data with a known answer.
        target: The column to predict.
        ignore: Columns to leave out.
        holdout: The share of rows on which the error is measured; of a streamed file, the last ones.
        stream: Read a Parquet or .npy file of numbers from disk on every pass.
        chunk_rows: The rows of a streamed file that are read at a time.
        seed: Fixes which rows are held out.
        separator: A character, `tab` or `space`. It and the next four apply to every file that is not streamed, and
            are detected by default.
        encoding: Such as `cp1251`.
        decimal: `point` or `comma`.
        header: Whether the first row holds names.
        sheet: The sheet of an Excel workbook.

    Raises:
        InputError: If `path` comes without `target`. The file itself is checked when fitting starts.
    """

    categorical = False


class ClassificationData(_LabelledData):
    """A table with a column of classes, for `SVMModule`. It is read and split as by `torchopt-lab classify`.

    The encoding and scaling of the columns are learnt from the training rows alone.

    Args:
        path: Any table that the commands read. Without one, made-up data with a known answer.
        target: The column of classes.
        ignore: Columns to leave out.
        holdout: The share of rows on which the accuracy is measured; of a streamed file, the last ones.
        stream: Read a Parquet or .npy file of numbers from disk on every pass.
        chunk_rows: The rows of a streamed file that are read at a time.
        seed: Fixes which rows are held out.
        separator: A character, `tab` or `space`. It and the next four apply to every file that is not streamed, and
            are detected by default.
        encoding: Such as `cp1251`.
        decimal: `point` or `comma`.
        header: Whether the first row holds names.
        sheet: The sheet of an Excel workbook.

    Raises:
        InputError: If `path` comes without `target`. The file itself is checked when fitting starts.
    """

    categorical = True


class ScenarioData(RowData):
    """The scenarios and rewards of a knapsack, for `KnapsackModule`.

    Args:
        path: A row for each scenario and a column for each item. Without one, the published random instance.
        rewards: A file as the knapsack command takes it.
        holdout: The share of scenarios on which the choice is valued afresh; of a streamed file, the last ones.
        stream: Read a Parquet or .npy file of numbers from disk on every pass.
        chunk_rows: The rows of a streamed file that are read at a time.
        seed: Fixes which scenarios are held out.
        separator: A character, `tab` or `space`. It and the next four apply to every file that is not streamed, and
            are detected by default.
        encoding: Such as `cp1251`.
        decimal: `point` or `comma`.
        header: Whether the first row holds names.
        sheet: The sheet of an Excel workbook.

    Raises:
        InputError: If only one of `path` and `rewards` is given. The files are checked when fitting starts.
    """

    def __init__(
        self,
        path: str | None = None,
        rewards: str | None = None,
        holdout: float = 0.0,
        stream: bool = False,
        chunk_rows: int = CHUNK_ROWS,
        seed: int = 0,
        *,
        separator: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
    ) -> None:
        super().__init__(holdout, seed)
        self.read_options = checked_options(separator, encoding, decimal, header, sheet)
        if (path is None) != (rewards is None):
            raise InputError("The data's path and rewards go together. Give both files, or neither.")
        self.path, self.rewards, self.stream = path, rewards, stream
        self.chunk_rows = checks.whole_number("chunk_rows", chunk_rows, 1)

    def shard(self, processes: Processes, *, learn_from_all: bool = False) -> TableShard:
        if self.path is None:
            rewards, scenarios = published_instance(50_000, 20)
            return self._split([scenarios], processes, names=[f"item{item + 1}" for item in range(20)], rewards=rewards)
        if not self.stream:
            names, rewards, scenarios = processes.all_or_none(lambda: self._items(self._table(self.path)))
            return self._split([scenarios], processes, names=names, rewards=rewards)
        stream = processes.all_or_none(lambda: open_stream(str(self.path), self.chunk_rows))
        names, rewards, _ = processes.all_or_none(lambda: self._items(stream.heading()))
        stream.choose([stream.names.index(name) if name in stream.names else item for item, name in enumerate(names)])
        processes.all_or_none(lambda: stream.check(processes.span(0, stream.count), self.chunk_rows))
        edge = _first_held_out(stream, self.holdout)
        rows, held = (
            _streamed_rows(stream, lines, self.chunk_rows, processes, lambda table: [table])
            for lines in (range(edge), range(edge, stream.count))
        )
        about = {"names": names, "rewards": rewards}
        return TableShard(rows, held if held.total else None, _fingerprint(rows), None, about)

    def _items(self, scenarios: Table) -> Items:
        return read_items(scenarios, self._table(self.rewards))


def _own_rows(tensors: Sequence[Tensor], processes: Processes, scaling: Scaling | None = None) -> Rows:
    """This process's consecutive rows. Those of a file, which are scaled, are copies, so that the rest can be freed."""
    span = processes.span(0, len(tensors[0]))
    own = [tensor[span.start : span.stop].to(processes.device) for tensor in tensors]
    return Rows(own if scaling is None else [scaling.apply(own[0]), *own[1:]], processes, span.start)


def _first_held_out(stream: Stream, holdout: float) -> int:
    return max(stream.count - round(holdout * stream.count), 1)


def _streamed_rows(
    stream: Stream, lines: range, chunk_rows: int, processes: Processes, convert: Callable[[Tensor], list[Tensor]]
) -> Rows:
    """This process's consecutive rows among `lines`."""
    span = processes.span(lines.start, lines.stop)

    def read(start: int, stop: int) -> list[Tensor]:
        return convert(torch.from_numpy(stream.read(span.start + start, span.start + stop)).to(processes.device))

    return StreamedRows(read, len(span), chunk_rows, processes, span.start - lines.start)


def _about(schema: Schema | RegressionSchema) -> dict[str, Any]:
    classes = {"classes": schema.classes} if isinstance(schema, Schema) else {}
    return {"target": schema.target, "codes": schema.codes, **classes}


def _fingerprint(rows: Rows) -> list[float]:
    total, first = torch.zeros(len(rows.tensors), 3, dtype=torch.float64, device=rows.device), rows.first
    for chunk in rows.chunks(CHUNK_ROWS):
        total += torch.stack([fingerprint_of(tensor, first) for tensor in chunk])
        first += len(chunk[0])
    return rows.reduce(total).flatten().tolist()
