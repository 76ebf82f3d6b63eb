"""Bayesian matrix completion with a noise level for each column: for tables too wide for a full covariance."""

import torch
from torch import Tensor

from torchopt_lab.completion.observed import Observed, pattern_of
from torchopt_lab.completion.parameters import Parameters
from torchopt_lab.completion.problem import read_problem
from torchopt_lab.completion.rows import FoldedRows
from torchopt_lab.completion.solve import CompletionResult, Method, prepare
from torchopt_lab.completion.sphere import PUBLISHED_ANGLE
from torchopt_lab.core.loop import Budget

_METHOD = Method("bayes", True, "per_column", PUBLISHED_ANGLE, 1.0)
_DEFAULT_RANK = 20
"""An upper limit only: the fit switches off the factors that it does not need."""


def fit(coded: Tensor, rank: int | None, seed: int, budget: Budget) -> tuple[Parameters, CompletionResult]:
    observed, kept = Observed.from_dense(coded.float()), list[Parameters]()
    rank = rank or max(min(coded.shape[1] - 1, _DEFAULT_RANK), 1)
    problem = read_problem(pattern_of(observed), observed.values, rank, seed, None, None, None)
    result = prepare(problem, _METHOD, None, budget, kept.append).solve()
    return kept[0], result


def fills(parameters: Parameters, coded: Tensor) -> Tensor:
    return coded.where(~coded.isnan(), _folded(parameters, coded).dense())


def deviations(parameters: Parameters, coded: Tensor) -> Tensor:
    """0 for the observed cells."""
    rows, cols = coded.isnan().nonzero().T
    own = _folded(parameters, coded).deviations(rows, cols).to(coded.dtype)
    return torch.zeros_like(coded).index_put_((rows, cols), own)


def _folded(parameters: Parameters, coded: Tensor) -> FoldedRows:
    return _METHOD.fold_in(parameters, Observed.from_dense(coded), None, None, None)
