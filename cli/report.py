"""What a command has to say: a short text for people, or one JSON object for programs."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchopt_lab.cli.terminal import printable
from torchopt_lab.core.errors import SolveError
from torchopt_lab.core.result import Result, Status


class Report:
    def __init__(self) -> None:
        self._blocks: list[str | Table] = []
        self._data: dict[str, Any] = dict.fromkeys(("status", "objective", "bound", "gap", "iterations", "seconds"))
        self._notes: dict[str | None, list[str]] = {None: []}

    @property
    def failed(self) -> bool:
        return self._data["status"] == "failed"

    def say(self, line: str = "") -> None:
        self._blocks.append(printable(line))

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        rows = list(rows)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, name in enumerate(header):
            numeric = any(isinstance(row[index], int | float) for row in rows)
            table.add_column(Text(printable(name)), justify="right" if numeric else "left", overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell if isinstance(cell, str) else figure(cell))) for cell in row))
        self._blocks.append(table)

    def note(self, line: str) -> None:
        """Something that was dropped, merged or assumed."""
        self._notes[None].append(line)

    def follow(self, path: str, notes: list[str]) -> None:
        self._notes[path] = notes

    def record(self, **values: Any) -> None:
        """Keys of the JSON object: plain values, tensors or arrays."""
        self._data.update(values)

    def outcome(self, result: Result[Any]) -> str:
        """Records the keys that every command has, and returns the status in words."""
        status = Status(int(result.status))
        self.record(status=status.name.lower(), objective=result.objective, bound=result.bound, gap=result.gap)
        self.record(iterations=result.iterations)
        gap = "" if result.gap is None else f" (gap {float(result.gap):.2g})"
        stopped = "interrupted" if result.interrupted else "stopped at its limit"
        words = {
            Status.OPTIMAL: f"proved optimal{gap}",
            Status.CONVERGED: f"converged{gap}",
            Status.LIMIT: stopped + gap,
        }
        return words.get(status, status.name.lower())

    def print(self, *, as_json: bool) -> None:
        notes = [note for source, notes in self._notes.items() if source for note in notes] + self._notes[None]
        if as_json:
            print(json.dumps(_plain({**self._data, "notes": notes}), allow_nan=False), flush=True)
            return
        console = Console(width=None if sys.stdout.isatty() else 200, highlight=False)
        for block in [*self._blocks, *([""] if notes else []), *(printable(f"Note: {note}") for note in notes)]:
            if isinstance(block, str):
                print(block)
            else:
                console.print(block)
        sys.stdout.flush()


def require_answer(result: Result[Any], remedy: str) -> None:
    """Ends a command whose solver broke down, before anything is written."""
    if (result.status == Status.FAILED).any():
        raise SolveError(f"The solver broke down. {remedy}")


def by_names(rows: Sequence[str], columns: Sequence[str], matrix: Any) -> dict[str, dict[str, float]]:
    """A matrix for the JSON, as {row: {column: value}}."""
    return {row: dict(zip(columns, values, strict=True)) for row, values in zip(rows, matrix.tolist(), strict=True)}


def figure(value: float | None, digits: int = 4) -> str:
    """A number as a reader wants it: a few significant digits, and no exponent at everyday sizes."""
    if value is None or math.isnan(value):
        return ""
    if isinstance(value, int) or 10**digits <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
