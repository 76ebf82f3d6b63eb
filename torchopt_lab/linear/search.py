"""A batch on HiGHS: every relaxation on the kept model, then branch and bound for those that it leaves unproved."""

from dataclasses import replace

import numpy as np
import torch

from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.in_turn import solve_in_turn
from torchopt_lab.core.loop import Budget, deferred_interrupt
from torchopt_lab.core.result import Result, Status
from torchopt_lab.linear.problem import Program, negligible_value
from torchopt_lab.linear.scaling import power_of_two
from torchopt_lab.mip.highs_model import TOLERANCE, HighsModel

_COST_SIZES = ((1.0, 2.0**20), (2.0**16, 2.0**40))
"""What the smallest cost is scaled to, unless the largest would pass the second number: at first, and in another try.

The first sizes suit HiGHS. The second show it differences that were below its tolerance.
"""
_LEAST_SECONDS = 0.25
"""What a batch is given whatever its time limit, since no feasible point is known before a solve."""
_SHARED_POINTS = 64
"""How many of the other items' points are tried for an item that ran out of time."""
_MARGIN = 0.99
"""Of the tolerance, so that the gap still meets it when it is recomputed."""


class Search:
    """Minimises (batch, size) costs in the program's scaled variables. An item with no feasible point has NaN.

    `ends` says how each item's last solve ended. Whether that proves anything is judged from `points` and `bounds`.
    """

    def __init__(self, program: Program, costs: np.ndarray, starts: np.ndarray | None) -> None:
        self.program, self.costs = program, costs
        self.points = np.full_like(costs, np.nan) if starts is None else program.checked(starts)
        self.duals = np.zeros((len(costs), len(program.row_units)))
        self.bounds, self.ends = np.full(len(costs), -np.inf), np.full(len(costs), int(Status.LIMIT))
        self.negligible = negligible_value(torch.from_numpy(costs)).numpy()
        sizes = np.abs(costs)
        self._largest = sizes.max(1)
        self._smallest = np.where(sizes > 0, sizes, self._largest[:, None]).min(1)

    @property
    def values(self) -> np.ndarray:
        return (self.costs * self.points).sum(1)

    def run(self, budget: Budget) -> None:
        if (self.program.constraints.lower > self.program.constraints.upper).any():
            self.ends[:] = Status.INFEASIBLE
            return
        with deferred_interrupt(budget), self.program.models.borrowed() as model:
            own = Budget(replace(budget.limits, time_limit=max(budget.remaining, _LEAST_SECONDS)))
            items = np.arange(len(self.costs))
            for again, (least, most) in enumerate(_COST_SIZES):
                self._units = power_of_two(np.maximum(self._smallest / least, self._largest / most))
                self._relax(model, items, own, budget, bool(again))
                if self.program.integer:
                    self._branch(model, items, own, budget, bool(again))
                # A solve that ended by itself without a proof has met the solver's tolerances.
                items = np.flatnonzero(
                    self._unproved(budget.tol) & ((self.ends == Status.OPTIMAL) | (self.ends == Status.FAILED))
                )
                if not len(items):
                    break
        self._share_points()

    def _unproved(self, tol: float) -> np.ndarray:
        values = self.values
        return ~(values - self.bounds <= tol * np.maximum(np.abs(values), self.negligible))

    def _relax(self, model: HighsModel, items: np.ndarray, own: Budget, whole: Budget, afresh: bool) -> None:
        """`own` is the clock, with at least `_LEAST_SECONDS`. `whole` is the caller's budget, which hears Ctrl-C."""
        costs, units = self.costs[items], self._units[items, None]
        points, duals = np.full_like(costs, np.nan), np.zeros_like(self.duals[items])
        scaled, done, copies = costs / units, 0, 1 if afresh else model.copies
        while done < len(items) and not whole.interrupted and (seconds := own.remaining):
            count = copies if done + copies <= len(items) else 1
            some = slice(done, done + count)
            end, point, dual = model.relax(scaled[some], seconds, afresh=afresh)
            if end != Status.OPTIMAL and count > 1:
                # Only one at a time can they say which is at fault.
                copies = 1
                continue
            self.ends[items[some]], done = end, done + count
            if point is not None:
                points[some].flat = point
            if dual is not None:
                duals[some].flat = dual
        duals = self.program.signed(duals * units)
        bounds = self.program.dual_bounds(costs, duals, points)
        better = bounds >= self.bounds[items]
        self.duals[items[better]], self.bounds[items[better]] = duals[better], bounds[better]
        self._offer(items, points)

    def _branch(self, model: HighsModel, items: np.ndarray, own: Budget, whole: Budget, strict: bool) -> None:
        # A rounded relaxation that is merely within `tol` would vary with the basis that it came from.
        waiting = self._unproved(min(whole.tol, TOLERANCE)) & (self.ends != Status.INFEASIBLE)
        items, endless = items[waiting[items]], self.ends == Status.UNBOUNDED

        def solve(place: int, share: Budget) -> Result[None]:
            item, end = items[place], Status.LIMIT
            if share.remaining and not whole.interrupted:
                # Whole variables are bounded, so an unbounded relaxation leaves one question: is any point feasible?
                costs = self.costs[item] * (not endless[item]) / self._units[item]
                start = None if np.isnan(self.points[item, 0]) else self.points[item]
                settings = _MARGIN * whole.tol, whole.limits.max_iter, share.remaining, strict
                end, point, bound = model.branch(costs, start, *settings, lambda: whole.interrupted)
                if point is not None:
                    if np.isnan(self.program.checked(point[None])).any():
                        # The search allows larger errors, and a big M magnifies those of rounding.
                        point = model.completed(costs, point, max(share.remaining, _LEAST_SECONDS))
                    self._offer(items[place : place + 1], point[None])
                if not endless[item]:
                    # The search overlooks differences below its tolerance, which matters where some cost is smaller.
                    blur = TOLERANCE * (self._units[item] > self._smallest[item] > 0)
                    self.bounds[item] = max(self.bounds[item], (bound - blur) * self._units[item])
            known = not np.isnan(self.points[item, 0])
            if end == Status.INFEASIBLE and (known or not strict):
                # Presolve can be wrong about this, so the second try must agree.
                end = Status.FAILED
            self.ends[item] = Status.UNBOUNDED if endless[item] and known else end
            status = torch.tensor(int(end), device="cpu")
            return build_result(Result, share, solution=None, objective=status, status=status)

        solve_in_turn(solve, len(items), own)

    def _offer(self, items: np.ndarray, points: np.ndarray) -> None:
        """Keeps each point that is feasible and no worse than the item's own."""
        points, costs = self.program.checked(points), self.costs[items]
        keep = ~np.isnan(points[:, 0]) & ~((costs * points).sum(1) > (costs * self.points[items]).sum(1))
        self.points[items[keep]] = points[keep]

    def _share_points(self) -> None:
        """The items have one domain, so a point of any is feasible for all."""
        short = np.flatnonzero(self.ends == Status.LIMIT)
        if len(short) and len(known := self.points[~np.isnan(self.points[:, 0])][:_SHARED_POINTS]):
            self._offer(short, known[(self.costs[short] @ known.T).argmin(1)])
