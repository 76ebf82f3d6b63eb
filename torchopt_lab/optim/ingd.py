"""INGD as a torch optimiser."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt_lab.core.checks import check_memory
from torchopt_lab.core.errors import InputError, LimitWarning
from torchopt_lab.core.finishing import build_result
from torchopt_lab.core.loop import Budget, Limits, Measure, run
from torchopt_lab.core.reduce import all_processes, one_process
from torchopt_lab.core.result import Result, Status
from torchopt_lab.optim import bfgs, bundle, cutting_plane, randomized
from torchopt_lab.optim.certificate import Certificate
from torchopt_lab.optim.oracle import Closure, Oracle, Parameters
from torchopt_lab.optim.search import GoldsteinState, Search, Settings, Spent

# Under a parameter's own key, `load_state_dict` would cast the state to that parameter's dtype.
_KEY = "search"
_BYTES_PER_PARAMETER = 6000
"""A full bundle in float64: its gradients, their points, and the copies that one step makes of them."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class INGDResult(Result[Tensor]):
    """What `INGD.solve` returns. The solution is the trainable parameters as one vector."""

    certificate: Certificate


class INGD(torch.optim.Optimizer):
    """Minimises a nonsmooth, non-convex loss until it can certify a stationary point (Padmanabhan 2023, chapter 5).

    The certificate is a convex combination of gradients, taken within `radius` of the parameters, that is no longer
    than `tol`. All parameters count as one vector. The closure computes the loss, calls `backward` and returns the
    loss; one that is not deterministic raises `InputError`.

    Args:
        method: `hybrid` (BFGS for up to 1,000 parameters, then the bundle), `bundle`, or the published `randomized`
            and `cutting-plane`.
        radius: By default 1e-6, or 1e-3 in float32, and never lost in the parameters' rounding.
        tol: By default 1e-4, or 1e-3 in float32; less if the first gradient is shorter than 1, and more if the
            bundle, having tried wider balls, finds that the loss's rounding hides that slope.
        max_eval: The calls of the closure in the whole run.
        weak_convexity: A rho that makes loss + rho |x|^2 / 2 convex. `cutting-plane` then bisects instead of sampling.
        distributed: Averages the loss over all processes, as DistributedDataParallel does the gradients.
        seed: Fixes the samples. Global random state is not touched.

    Raises:
        InputError: If a setting is out of range, or the parameters are too many for the method.

    References:
        - S. Padmanabhan, "Some Problems in Conic, Nonsmooth, and Online Optimization", 2023, chapter 5.

    Examples:
        >>> x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = 8 * (x[0] ** 2 - x[1]).abs() + (1 - x[0]) ** 2
        ...     loss.backward()
        ...     return loss
        >>> optimizer = INGD([x])
        >>> while not optimizer.finished:
        ...     loss = optimizer.step(closure)
        >>> optimizer.certificate.status.name, x.detach().round(decimals=2).tolist()
        ('CONVERGED', [1.0, 1.0])
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        method: str = "hybrid",
        radius: float | None = None,
        tol: float | None = None,
        max_eval: int = 20_000,
        weak_convexity: float | None = None,
        distributed: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(params, asdict(Settings(method, radius, tol, max_eval, weak_convexity, distributed, seed)))
        self._settings(Parameters(self.param_groups))

    @property
    def finished(self) -> bool:
        """Whether the parameters are certified, or `max_eval` is spent."""
        state = self._state(Parameters(self.param_groups))
        return state is not None and self._is_over(state)

    @property
    def certificate(self) -> Certificate:
        """The best evidence so far. Its figures are true whatever its status."""
        state = self._state(Parameters(self.param_groups))
        if state is None:
            raise InputError("There is no certificate for these parameters yet. Call step(closure) first.")
        weights = state.hull.point_weights
        return Certificate(
            state.hull.points[weights > 0],
            weights[weights > 0],
            state.radius,
            float(state.hull.combination.norm()),
            state.evaluations,
            Status.CONVERGED if state.certified else Status.LIMIT,
        )

    def step(self, closure: Closure) -> Tensor:  # type: ignore[override]
        """Makes one move that lowers the loss, and returns the new loss. Warns when `max_eval` ends the run."""
        state = self._advance(closure, None)
        if self._is_over(state) and not state.certified:
            warnings.warn(
                "INGD spent max_eval without a certificate. Raise max_eval, radius or tol.", LimitWarning, stacklevel=3
            )
        return state.here.point.new_tensor(state.here.value).to(self.param_groups[0]["params"][0].dtype)

    def solve(self, closure: Closure, *, max_iter: int | None = None, time_limit: float | None = None) -> INGDResult:
        """Steps until `finished`, or a limit.

        Returns:
            The parameters as one vector, with the loss and the certificate.

        Raises:
            InputError: If the closure is not deterministic.
        """
        budget = Budget(Limits(0.0, max_iter, time_limit))
        reduce = all_processes if self.param_groups[0]["distributed"] else one_process
        outcome = run(_Steps(self, closure), budget, reduce=reduce)
        certificate, objective = self.certificate, outcome.history[-1].objective
        return build_result(
            INGDResult,
            budget,
            outcome.history,
            solution=torch.cat([tensor.detach().reshape(-1) for tensor in Parameters(self.param_groups).tensors]),
            objective=objective,
            status=torch.tensor(int(certificate.status), device=objective.device),
            certificate=certificate,
        )

    def visit_certificate(self) -> Iterator[float]:
        """Sets the parameters to each point of the certificate in turn, yields its weight, and then restores them.

        `for weight in optimizer.visit_certificate(): (weight * loss()).backward()` accumulates the certified vector
        on the parameters, and the gradient of the minimum on every other tensor in the loss.
        """
        certificate, parameters = self.certificate, Parameters(self.param_groups)
        home = parameters.read()
        self.zero_grad()
        try:
            for point, weight in zip(certificate.points, certificate.weights.tolist(), strict=True):
                parameters.write(point)
                yield weight
        finally:
            parameters.write(home)

    def reset(self) -> None:
        """Forgets the run, for a loss that has changed. The parameters stay."""
        self.state.clear()

    def _settings(self, parameters: Parameters) -> Settings:
        options = [{name: group[name] for name in Settings.__annotations__} for group in self.param_groups]
        if any(own != options[0] for own in options):
            raise InputError("INGD treats all parameters as one vector, so its groups cannot have their own options.")
        settings = Settings(**options[0])
        if settings.method == "cutting-plane" and parameters.size > cutting_plane.MOST_PARAMETERS:
            raise InputError(
                f"method='cutting-plane' takes at most {cutting_plane.MOST_PARAMETERS} parameters, not "
                f"{parameters.size:,}. Use the default method."
            )
        check_memory(
            f"INGD on {parameters.size:,} parameters",
            _BYTES_PER_PARAMETER * parameters.size,
            "Give it only some of them, such as the last layer's, or use Adam.",
        )
        return settings

    def _state(self, parameters: Parameters) -> GoldsteinState | None:
        """None before the first step, and after anything else has moved the parameters."""
        plain = self.state.get(_KEY)  # type: ignore[call-overload]
        state = GoldsteinState.restore(plain, parameters.device) if plain else None
        if state is None or not torch.equal(state.here.point, parameters.read()):
            return None
        if state.certified:
            # The targets may have been tightened since.
            radius, tol = (self.param_groups[0][name] or math.inf for name in ("radius", "tol"))
            state.certified = state.radius <= radius and float(state.hull.combination.norm()) <= tol
        return state

    def _is_over(self, state: GoldsteinState) -> bool:
        return state.certified or state.evaluations + 1 >= self.param_groups[0]["max_eval"]

    def _advance(self, closure: Closure, budget: Budget | None) -> GoldsteinState:
        parameters = Parameters(self.param_groups)
        settings, home = self._settings(parameters), parameters.read()
        try:
            search = Search(
                Oracle(parameters, closure, settings.distributed), settings, self._state(parameters), budget
            )
            if self._is_over(search.state):
                # Lightning insists that every step calls the closure. The call is no part of the run.
                search.confirm()
                search.state.evaluations -= 1
            else:
                _step(search)
            home = search.state.here.point
            self.state[_KEY] = search.state.plain()  # type: ignore[index]
        finally:
            parameters.write(home)
        return search.state


def _step(search: Search) -> None:
    state = search.state
    # At steps 0, 1, 2, 4, 8, ...: dropout shows at once and changing batches on the next step, at little cost.
    if state.steps & (state.steps - 1) == 0:
        search.confirm()
    state.steps += 1
    try:
        match search.settings.method:
            case "randomized":
                randomized.step(search)
            case "cutting-plane":
                cutting_plane.step(search)
            case "hybrid" if bfgs.is_running(search) and bfgs.step(search):
                pass
            case _:
                state.inverse_hessian = None
                bundle.step(search)
    except Spent:
        pass
    if state.certified:
        search.confirm()


@dataclass(frozen=True)
class _Steps:
    """The optimiser as `core.loop.run` drives it. The state lives in the optimiser."""

    optimizer: INGD
    closure: Closure

    def start(self) -> Any:
        return None

    def step(self, state: Any, budget: Budget) -> GoldsteinState:
        return self.optimizer._advance(self.closure, budget)

    def measure(self, state: GoldsteinState) -> Measure:
        left = 0.0 if self.optimizer._is_over(state) else float(state.hull.combination.norm()) or 1.0
        return Measure(*state.here.point.new_tensor([state.here.value, left]))
