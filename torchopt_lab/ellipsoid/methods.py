"""Choosing and running the method that finds the weights."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.inputs import Footprint
from torchopt_lab.core.loop import Budget, run
from torchopt_lab.core.result import Record
from torchopt_lab.ellipsoid.problem import Problem, Weighting, weigh
from torchopt_lab.ellipsoid.sampling import Sampling
from torchopt_lab.ellipsoid.wolfe_atwood import WolfeAtwood
from torchopt_lab.ellipsoid.working_set import WorkingSet
from torchopt_lab.linalg.whitening import WhitenedRows, whiten, whiten_roughly

DEFAULT_MAX_ITER = {"working-set": 100, "wolfe-atwood": 10_000, "sampled": 10_000}
"""Backstops: rounds of the working set, or runs of 100 Wolfe-Atwood steps."""


class Found(NamedTuple):
    weighting: Weighting
    """Measured on all the rows, whatever the method saw."""
    finished: Tensor
    history: tuple[Record, ...]
    sample: Tensor | None = None
    """A mask (B, n) of the rows that a sampled method saw."""


@dataclass(frozen=True)
class Method:
    name: str
    seed: int
    sampling: Sampling = field(default_factory=Sampling)

    def __post_init__(self) -> None:
        checks.one_of("method", self.name, DEFAULT_MAX_ITER)
        checks.whole_number("seed", self.seed, 0)
        if self.name != "sampled" and self.sampling != Sampling():
            raise InputError(f"threshold, fraction and scores belong to method='sampled', not {self.name!r}.")

    def footprint(self, *, whole: bool = False) -> Footprint:
        """`whole` is for a caller that whitens all the rows at once, as Wolfe-Atwood does."""
        return Footprint(3, 12) if whole or self.name == "wolfe-atwood" else Footprint(0, 10)

    def rows(self, X: Tensor, *, lifted: bool = False) -> WhitenedRows:
        """Only the default can do with rough leverage scores."""
        return (whiten_roughly if self.name == "working-set" else whiten)("X", X.detach(), lifted=lifted)

    def find(self, problem: Problem, budget: Budget, priority: Tensor | None) -> Found:
        if self.name == "working-set":
            rounds = run(WorkingSet(problem, self.seed, priority), budget)
            return Found(rounds.state.best, rounds.finished, rounds.history)
        if priority is not None:
            raise InputError(f"method={self.name!r} has its own start. Use the default method with warm_start.")
        rows = problem.rows
        chosen = self.sampling.choose(rows, self.seed) if self.name == "sampled" else None
        solver = WolfeAtwood(problem if chosen is None else replace(problem, rows=rows.subset(chosen)), self.seed)
        steps = run(solver, budget)
        index, weights = solver.support(steps.state)
        if chosen is None:
            return Found(weigh(rows, index, weights), steps.finished, steps.history)
        weighting = weigh(rows, chosen.gather(1, index), weights)
        sample = torch.zeros_like(weighting.scores, dtype=torch.bool).scatter_(1, chosen, True)
        return Found(weighting, steps.finished, steps.history, sample)
