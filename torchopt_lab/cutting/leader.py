"""One process decides; the others lend their rows to the oracle and are told the outcome."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from torchopt_lab.core.lost import is_lost
from torchopt_lab.core.processes import Processes
from torchopt_lab.core.rows import Sample
from torchopt_lab.cutting.oracle import Oracle

Outcome = TypeVar("Outcome")
Evaluate = Callable[[np.ndarray, Sample | None], tuple[np.ndarray, np.ndarray]]

_LISTENING: tuple[str, Any] = ("listen", None)


class LeaderAndFollowers:
    def __init__(self, oracle: Oracle, processes: Processes) -> None:
        self.oracle, self.processes = oracle, processes
        self._in_oracle = False

    def decide(self, task: Callable[[Evaluate], Outcome]) -> Outcome:
        """Runs `task` on the leader alone. Every process returns what it returned, or raises what it raised."""
        if not self.processes.leader:
            return self._follow()
        try:
            with self.processes.keeping_in_touch() as line:
                outcome = task(partial(self._ask, line))
        except Exception as error:
            # After a failure inside the oracle, the others are not listening.
            if not self._in_oracle and not is_lost(error):
                self.processes.broadcast(("raise", error))
            raise
        self.processes.broadcast(("return", outcome))
        return outcome

    def _follow(self) -> Any:
        while True:
            kind, content = self.processes.broadcast(_LISTENING)
            if kind == "return":
                return content
            if kind == "raise":
                raise content
            self._evaluate(*content)

    def _ask(
        self, line: AbstractContextManager[object], points: np.ndarray, sample: Sample | None
    ) -> tuple[np.ndarray, np.ndarray]:
        with line:
            self.processes.broadcast(("evaluate", (points, sample)))
            return self._evaluate(points, sample)

    def _evaluate(self, points: np.ndarray, sample: Sample | None) -> tuple[np.ndarray, np.ndarray]:
        self._in_oracle = True
        values, slopes = self.oracle(torch.from_numpy(points.copy()).to(self.oracle.device), sample)
        self._in_oracle = False
        return values.cpu().numpy(), slopes.cpu().numpy()
