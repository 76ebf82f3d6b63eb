"""From checked inputs to a `Problem`: which process holds the rows, and in which coordinates.

A small or wide problem has few rows, so every process gathers all of them and solves it as a layer would. Each choice
here follows from the shape of all the data, so the processes agree on it.
"""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchopt_lab.core.processes import ALONE
from torchopt_lab.svm.blocks import MAX_DENSE_WIDTH, StreamedBlocks, StreamedMatrix, as_block, split
from torchopt_lab.svm.inputs import Inputs
from torchopt_lab.svm.newton import NewtonState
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
        inputs = _gathered(inputs)
    X, signs, costs, reduce = inputs.X, inputs.signs, inputs.costs.detach(), inputs.processes.reduce
    if isinstance(X, StreamedMatrix):
        # Streamed columns arrive standardised, so an offset would only slow every pass.
        return Problem.of(StreamedBlocks(X, len(signs)), signs, costs, fit_intercept, reduce, inputs.first_row)
    X = X.detach()
    if X.is_sparse and count * width <= _DENSE_CELLS:
        X = X.to_dense()
    offset = basis = None
    if fit_intercept and not X.is_sparse:
        # Subtracting a large mean once is more accurate than doing so in every product.
        leading = X[..., : max(_OFFSET_ROWS - inputs.first_row, 0), :]
        offset = reduce(leading.double().sum(-2)) / min(count, _OFFSET_ROWS)
    if wide and inputs.is_whole and not X.is_sparse:
        # The weights lie in the span of the rows, so wide data becomes square.
        basis, triangle = torch.linalg.qr(as_block(X, offset).columns)
        blocks = split(triangle.mT, len(signs))
    else:
        blocks = split(X, len(signs), offset)
    problem = Problem.of(blocks, signs, costs, fit_intercept, reduce, inputs.first_row)
    return replace(problem, offset=offset, basis=basis)


def is_small(problem: Problem) -> bool:
    """Whether it is worth solving exactly. Every process then holds all the rows in memory."""
    return problem.count * problem.center.shape[1] <= _SMALL_CELLS


def state_in_features(problem: Problem, state: SolverState) -> SolverState:
    """The state as a checkpoint holds it.

    The basis of dependent rows is decided by rounding, so a run that resumes elsewhere may find another one.
    """
    basis = problem.basis
    return state if basis is None else state.transformed(lambda points: _mapped(points, basis.mT))


def state_in_basis(problem: Problem, state: SolverState) -> SolverState:
    """The reverse, unless it is there already. Projecting on the rows' span keeps every slack and every cut."""
    basis = problem.basis
    if basis is None or state.best.shape[1] == len(problem.penalised):
        return state
    return state.transformed(lambda points: _mapped(points, basis))


def _mapped(points: Tensor, matrix: Tensor) -> Tensor:
    """The weights times a matrix that all batch items share. The intercept stays."""
    return torch.cat([points[..., :-1] @ matrix, points[..., -1:]], -1)


def _gathered(inputs: Inputs) -> Inputs:
    def whole(own: Tensor, dim: int) -> Tensor:
        return all_rows(own.double(), dim, inputs.first_row, inputs.total_rows, inputs.processes.reduce)

    X = torch.cat(list(inputs.X.chunks())) if isinstance(inputs.X, StreamedMatrix) else inputs.X
    return inputs._replace(
        X=whole(X, 0), signs=whole(inputs.signs, 1), costs=whole(inputs.costs, 1), processes=ALONE, first_row=0
    )
