"""Testing a sparse matrix for positive definiteness by Cholesky elimination within its envelope."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

_PANEL = 128
"""The columns that are eliminated together, as one matrix product."""
_MAX_HEIGHT = 4000
"""The panels in use then take at most 128 MB."""
_MAX_OPERATIONS = 3e10
"""About a second. A dearer factorisation gives way to a Lanczos estimate."""


class Envelope:
    """For Diag(d) - D. The vertices are put in an order that keeps neighbours close, which is found on the host."""

    def __init__(self, rows: Tensor, cols: Tensor, values: Tensor, order: int) -> None:
        row, col = rows.cpu().numpy(), cols.cpu().numpy()
        graph = scipy.sparse.csr_array((np.ones(len(row), dtype=np.int8), (row, col)), (order, order))
        sequence = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
        position = np.argsort(sequence)
        row, col = position[row], position[col]
        below = np.flatnonzero(row > col)
        below = below[np.argsort(col[below], kind="stable")]
        row, col = row[below], col[below]
        # Elimination fills a panel of columns down to the last row that it or an earlier one touches.
        starts = np.arange(0, order, _PANEL)
        ends = np.minimum(starts + _PANEL, order)
        np.maximum.at(ends, col // _PANEL, row + 1)
        heights = np.maximum.accumulate(ends) - starts
        self.affordable = bool(heights.max() <= _MAX_HEIGHT and _PANEL * np.square(heights).sum() <= _MAX_OPERATIONS)
        self._heights, self._firsts = heights.tolist(), [*np.searchsorted(col, starts).tolist(), len(col)]
        self._places = torch.from_numpy(np.stack([row - col // _PANEL * _PANEL, col % _PANEL])).to(values.device)
        self._sequence = torch.from_numpy(sequence).to(values.device)
        self._values = -values[torch.from_numpy(below).to(values.device)]

    def is_positive(self, diagonal: Tensor) -> bool:
        diagonals = diagonal[self._sequence].split(_PANEL)
        waiting: dict[int, Tensor] = {}

        def panel(index: int) -> Tensor:
            """From the diagonal down. Only the panels that elimination has reached and not yet passed are held."""
            if index not in waiting:
                own = slice(self._firsts[index], self._firsts[index + 1])
                waiting[index] = diagonal.new_zeros(self._heights[index], len(diagonals[index]))
                waiting[index][self._places[0, own], self._places[1, own]] = self._values[own]
                waiting[index].diagonal().copy_(diagonals[index])
            return waiting[index]

        for index in range(len(diagonals)):
            lower, failed = torch.linalg.cholesky_ex(panel(index)[:_PANEL])
            if failed:
                return False
            below = waiting.pop(index)[_PANEL:]
            columns = torch.linalg.solve_triangular(lower.T, below, upper=True, left=False)
            for later, top in enumerate(range(0, len(columns), _PANEL), index + 1):
                left, right = columns[top:], columns[top : top + _PANEL]
                panel(later)[: len(left), : len(right)].addmm_(left, right.T, alpha=-1)
        return True
