"""The two published methods: Algorithms 5 and 6 of Li's thesis."""

import math

import numpy as np

from torchopt_lab.core.result import Status
from torchopt_lab.core.rows import Sample
from torchopt_lab.cutting.cuts import Cuts
from torchopt_lab.cutting.search import Search


class Exact(Search):
    """Solves the master, minimises over theta, and cuts there on all the data."""

    def advance(self) -> None:
        if self.stage == "start":
            self.explore(self.setting.starts)
            self.enter("search")
            return
        reply = self.ask(cutoff=self.cutoff)
        self.raise_bound(reply.bound)
        self.follow(reply)


class Stochastic(Search):
    """Takes each cut on a fresh sample, and stops when the master's value reaches the sampled objective."""

    latest: tuple[np.ndarray, float] | None = None

    @property
    def sample(self) -> Sample | None:
        sample = super().sample
        return None if sample is None else sample._replace(draw=self.round)

    def advance(self) -> None:
        if self.stage == "start":
            self.explore(self.setting.starts)
            self.enter("search")
            return
        reply = self.ask(cutoff=math.inf)
        if not reply.points or reply.status == Status.UNBOUNDED:
            self.follow(reply)
            if reply.status == Status.INFEASIBLE and self.incumbent is not None:
                self.end(Status.CONVERGED)
            return
        point = self.region.snap(reply.points[0])
        repeated, promised = self.knows(point), max(self.cuts.at(point).max(), self.setting.lower_bound)
        self.cut_and_minimise(point, afresh=self.sample is not None)
        if self.latest is None:
            if repeated:
                self.follow(reply)
        elif reply.status == Status.OPTIMAL and self.latest[1] <= promised + self.budget.tol * self.size:
            self.incumbent, self.objective = self.latest
            self.end(Status.CONVERGED)

    def consider(self, point: np.ndarray, value: float) -> None:
        super().consider(point, value)
        if self.latest is None or value < self.latest[1]:
            self.latest = point, value

    def check_convex(self, found: Cuts) -> None:
        # Cuts from different samples may cross, so they cannot be compared.
        if self.sample is None:
            super().check_convex(found)

    def known_range(self) -> tuple[float, float]:
        return self.setting.lower_bound, math.inf

    def conclude(self) -> None:
        answer, last = self.incumbent, self.cuts.points[:: max(len(self.cuts.values) // 2, 1)]
        self.forget_estimates()
        if answer is not None:
            # The other points are there to show up an objective that is not convex.
            values = self.visit(np.concatenate([answer[None], last])).values
            self.incumbent, self.objective = answer, float(values[0])
