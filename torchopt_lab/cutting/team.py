"""One process decides; the others lend their rows to the oracle and are told the outcome."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch

from torchopt_lab.core.reduce import Reduce, one_process
from torchopt_lab.cutting.oracle import Oracle, Sample

Outcome = TypeVar("Outcome")
Evaluate = Callable[[np.ndarray, Sample | None], tuple[np.ndarray, np.ndarray]]


class Team:
    def __init__(self, oracle: Oracle, reduce: Reduce, leader: bool) -> None:
        self.oracle, self.reduce, self.leader = oracle, reduce, leader
        self._in_oracle = False

    def decide(self, task: Callable[[Evaluate], Outcome]) -> Outcome:
        """Runs `task` on the leader alone. Every process returns what it returned, or raises what it raised."""
        if not self.leader:
            return self._follow()
        try:
            outcome = task(self._ask)
        except Exception as error:
            # After a failure inside the oracle, the others are not listening.
            if not self._in_oracle:
                self._share(("raise", error))
            raise
        self._share(("return", outcome))
        return outcome

    def _follow(self) -> Any:
        while True:
            kind, content = self._share(None)
            if kind == "return":
                return content
            if kind == "raise":
                raise content
            self._evaluate(*content)

    def _ask(self, points: np.ndarray, sample: Sample | None) -> tuple[np.ndarray, np.ndarray]:
        self._share(("evaluate", (points, sample)))
        return self._evaluate(points, sample)

    def _evaluate(self, points: np.ndarray, sample: Sample | None) -> tuple[np.ndarray, np.ndarray]:
        self._in_oracle = True
        values, slopes = self.oracle(torch.from_numpy(points.copy()).to(self.oracle.device), sample)
        self._in_oracle = False
        return values.cpu().numpy(), slopes.cpu().numpy()

    def _share(self, message: Any) -> Any:
        """The leader's message, as a sum to which the others add zeros."""
        if self.reduce is one_process:
            return message
        own = np.frombuffer(pickle.dumps(message) if self.leader else b"", dtype=np.uint8)
        length = int(self.reduce(torch.full((), len(own), device=self.oracle.device)))
        summed = self.reduce(torch.from_numpy(np.pad(own, (0, length - len(own)))).to(self.oracle.device))
        return message if self.leader else pickle.loads(summed.cpu().numpy().tobytes())
