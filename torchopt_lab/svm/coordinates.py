"""From checked inputs to a `Problem`: which process holds the rows, and in which coordinates.

A small or wide problem has few rows, so every process gathers all of them and solves it as a layer would. Each choice
here follows from the shape of all the data, so the processes agree on it.
"""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.processes import ALONE
from torchopt_lab.core.sparse import is_sparse
from torchopt_lab.svm.blocks import MAX_DENSE_WIDTH, DenseBlock, StreamedBlocks, StreamedMatrix, as_block, split
from torchopt_lab.svm.inputs import Inputs
from torchopt_lab.svm.newton import NewtonState, with_true_multipliers
from torchopt_lab.svm.planes import PlanesState
from torchopt_lab.svm.problem import COPIED_CELLS, Problem, all_rows

SolverState = TypeVar("SolverState", NewtonState, PlanesState)

_SMALL_CELLS = 2**15
"""Up to this n p, the few more Newton steps to the exact solution cost little."""
_DENSE_CELLS = 2**22
"""A sparse matrix is made dense if that takes at most 32 MB."""
_OFFSET_ROWS = 1024
"""The offset need only be near the mean, since `Problem.center` removes the rest."""


def build_problem(inputs: Inputs, fit_intercept: bool) -> Problem:
    count, width = inputs.total_rows, inputs.X.shape[-1]
    wide = count < width and count <= MAX_DENSE_WIDTH
    if not inputs.is_whole and count * width <= (COPIED_CELLS if wide else _SMALL_CELLS):
        inputs = gathered(inputs)
    X, signs, costs, reduce = inputs.X, inputs.signs, inputs.costs.detach(), inputs.processes.reduce
    if isinstance(X, StreamedMatrix):
        # Streamed columns arrive standardised, so an offset would only slow every pass.
        return Problem.of(
            StreamedBlocks(X, len(signs)), signs, costs, fit_intercept, reduce, inputs.first_row
        ).centred()
    X = X.detach()
    if is_sparse(X) and count * width <= _DENSE_CELLS:
        X = as_block(X).columns.T
    offset, basis = _offset(X, inputs, fit_intercept), None
    if wide and inputs.is_whole and not is_sparse(X):
        # The weights lie in the span of the rows, so wide data becomes square.
        basis, triangle = torch.linalg.qr((X.double() if offset is None else X - offset[..., None, :]).mT)
        X = triangle.mT
    if X.ndim == 3 and (sharing := len(signs) // len(X)) > 1:
        X, offset = map_tensors(lambda own: own.repeat_interleave(sharing, 0), (X, offset))
    blocks = split(X, len(signs), offset if basis is None else None)
    problem = Problem.of(blocks, signs, costs, fit_intercept, reduce, inputs.first_row).centred()
    return replace(problem, offset=offset, basis=basis)


def build_by_rows(inputs: Inputs, fit_intercept: bool) -> Problem:
    """For a method that visits single rows: one block, in which each row's numbers lie together. It is not centred."""
    assert isinstance(inputs.X, Tensor)
    X = inputs.X.detach()
    offset = _offset(X, inputs, fit_intercept)
    if is_sparse(X):
        block = as_block(X)
    else:
        rows = X.double() if offset is None else X - offset[..., None, :]
        if X.ndim == 3:
            rows, offset = map_tensors(
                lambda own: own.repeat_interleave(len(inputs.signs) // len(X), 0), (rows, offset)
            )
        block = DenseBlock(rows.contiguous().mT)
    return replace(Problem.of([block], inputs.signs, inputs.costs.detach(), fit_intercept), offset=offset)


def _offset(X: Tensor, inputs: Inputs, fit_intercept: bool) -> Tensor | None:
    """Subtracting a large mean once is more accurate than doing so in every product."""
    if not fit_intercept or is_sparse(X):
        return None
    leading = X[..., : max(_OFFSET_ROWS - inputs.first_row, 0), :]
    return inputs.processes.reduce(leading.double().sum(-2)) / min(inputs.total_rows, _OFFSET_ROWS)


def is_small(count: int, width: int) -> bool:
    """Whether it is worth solving exactly. Every process then holds all the rows in memory."""
    return count * width <= _SMALL_CELLS


def to_checkpoint(problem: Problem, state: SolverState) -> SolverState:
    """With all processes' rows, and in the features.

    The basis of dependent rows is decided by rounding, so a run that resumes elsewhere may find another one.
    """
    if isinstance(state, NewtonState):
        state = replace(state, predicted=all_rows(state.predicted, 1, problem.first_row, problem.count, problem.reduce))
    basis = problem.basis
    return state if basis is None else state.transformed(lambda points: _mapped(points, basis.mT))


def from_checkpoint(problem: Problem, state: SolverState) -> SolverState:
    """The reverse. Projecting on the rows' span keeps every slack and every cut."""
    basis = problem.basis
    if basis is not None and state.best.shape[1] != len(problem.penalised):
        state = state.transformed(lambda points: _mapped(points, basis))
    if not isinstance(state, NewtonState):
        return state
    if not state.predicted.numel():
        return with_true_multipliers(problem, state)
    return replace(state, predicted=state.predicted.narrow(1, problem.first_row, problem.costs.shape[1]).clone())


def _mapped(points: Tensor, matrix: Tensor) -> Tensor:
    """The weights times a matrix that all batch items share. The intercept stays."""
    return torch.cat([points[..., :-1] @ matrix, points[..., -1:]], -1)


def gathered(inputs: Inputs) -> Inputs:
    """With all the rows in every process."""
    checks.check_memory("Gathering X", 24 * inputs.total_rows * inputs.X.shape[-1], "Use method='newton'.")

    def whole(own: Tensor, dim: int) -> Tensor:
        return all_rows(own.double(), dim, inputs.first_row, inputs.total_rows, inputs.processes.reduce)

    X = torch.cat(list(inputs.X.chunks())) if isinstance(inputs.X, StreamedMatrix) else inputs.X
    return inputs._replace(
        X=whole(X, 0), signs=whole(inputs.signs, 1), costs=whole(inputs.costs, 1), processes=ALONE, first_row=0
    )
