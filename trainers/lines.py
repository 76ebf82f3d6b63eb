"""The training lines and the held-out lines of a streamed file, told apart without a list of either."""

import numpy as np

from torchopt_lab.core import randomness
from torchopt_lab.files.tables.streams import Stream

PERIOD = 262_139
"""One random mask of this many lines repeats down the file. It is prime, so rows of equal length fall out of step."""


class Lines:
    """Those of a stream's lines that a repeating mask marks, numbered from 0."""

    def __init__(self, stream: Stream, mask: np.ndarray, chunk_lines: int) -> None:
        self._stream, self._mask, self._chunk_lines = stream, mask, chunk_lines
        self._places = np.flatnonzero(mask)

    @classmethod
    def split(cls, stream: Stream, holdout: float, seed: int, chunk_lines: int) -> tuple["Lines", "Lines | None"]:
        """The training lines, and the held-out ones if there are any. Neither depends on the number of processes."""
        held = randomness.held_out(max(min(stream.count, PERIOD), 1), holdout, seed)
        return cls(stream, ~held, chunk_lines), cls(stream, held, chunk_lines) if held.any() else None

    def before(self, lines: np.ndarray) -> np.ndarray:
        """How many come before each of these lines of the file."""
        periods, places = np.divmod(lines, len(self._mask))
        return periods * len(self._places) + self._places.searchsorted(places)

    def read(self, start: int, stop: int) -> np.ndarray:
        if start >= stop or len(self._places) == len(self._mask):
            return self._stream.read(start, stop)
        span, pieces = range(self._line(start), self._line(stop - 1) + 1), []
        for first, chunk in zip(span[:: self._chunk_lines], self._stream.chunks(span, self._chunk_lines), strict=True):
            pieces.append(chunk.compress(np.resize(np.roll(self._mask, -first), len(chunk)), 0))
        return np.concatenate(pieces)

    def _line(self, number: int) -> int:
        periods, place = divmod(number, len(self._places))
        return periods * len(self._mask) + int(self._places[place])
