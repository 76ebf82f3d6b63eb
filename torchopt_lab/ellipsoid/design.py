"""D-optimal designs: weights on the candidates, or a whole number of runs of each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.finishing import build_result, graded
from torchopt_lab.core.indexing import members
from torchopt_lab.core.loop import Budget, run
from torchopt_lab.core.precision import solving, working_dtype
from torchopt_lab.core.result import Result
from torchopt_lab.ellipsoid import gradient
from torchopt_lab.ellipsoid.exchange import Exchange
from torchopt_lab.ellipsoid.methods import Method
from torchopt_lab.ellipsoid.problem import Problem
from torchopt_lab.linalg.cholesky import inverse_root
from torchopt_lab.linalg.gram import information

_MAX_RUNS = 10**9
"""Counts are held in float64, where one run more must still change the determinant."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DesignResult(Result[Tensor]):
    """`objective` is log det of the information per run, and `gap` is 1 / efficiency - 1."""

    efficiency: Tensor
    """A lower bound on the D-efficiency against the best weights, and so against every design of as many runs."""
    weights: Tensor
    """(..., n): the optimal weights, which an exact design approximates."""
    degenerate: Tensor
    """Where the weights may not be unique, and their gradient is that of one side of a kink."""


@dataclass(frozen=True)
class Runs:
    total: int
    replicates: bool
    starts: int

    def __post_init__(self) -> None:
        checks.whole_number("runs", self.total, 1, _MAX_RUNS)
        checks.whole_number("starts", self.starts, 1)

    def check(self, count: int, size: int) -> None:
        if self.total < size:
            raise InputError(f"{self.total} runs cannot estimate {size} terms. Ask for at least {size}, or drop terms.")
        if not self.replicates and self.total > count:
            raise InputError(f"{self.total} runs need replicates, since there are only {count} candidates.")


def design(X: Tensor, runs: Runs | None, method: Method, budget: Budget, priority: Tensor | None) -> DesignResult:
    """The best design on each of the candidate sets X (B, n, d)."""
    _, count, size = X.shape
    if runs is not None:
        runs.check(count, size)
    with solving(X.device):
        problem = Problem(method.rows(X), covering=False)
        weighting, finished, history, _ = method.find(problem, budget, priority)
        degenerate = gradient.degenerate(problem.rows, weighting, budget.tol)
        bound = problem.measure(weighting).bound
        assert bound is not None
        if runs is not None:
            root, _ = inverse_root(information(problem.rows.take(weighting.chosen), weighting.weights))
            unit = problem.rows.times(root)
            solver = Exchange(
                unit.whole(),
                weighting.dense(),
                unit.log_det,
                bound,
                runs.total,
                runs.replicates,
                runs.starts,
                method.seed,
            )
            search = run(solver, budget)
            counts, finished, history = search.state.counts, search.finished, search.history

    rows = replace(problem.rows, data=X)
    index, points, used_weights = gradient.support(rows, weighting)
    solution = weights = torch.zeros_like(weighting.scores).scatter_add(1, index, used_weights).to(working_dtype(X))
    if runs is not None:
        index, _ = members(counts > 0)
        solution, points, used_weights = counts.long(), rows.take(index), counts.gather(1, index) / runs.total
    objective = torch.linalg.slogdet(information(points, used_weights)).logabsdet + rows.log_det
    bound = bound + size * rows.rounding
    gap = ((bound - objective.detach()) / size).expm1().clamp(min=0)
    return build_result(
        DesignResult,
        budget,
        history,
        solution=solution,
        objective=objective,
        bound=bound,
        gap=gap,
        status=graded(gap, budget.tol, finished),
        efficiency=1 / (1 + gap),
        weights=weights,
        degenerate=degenerate,
    )
