"""A domain's convex constraints, and their tangents from autograd."""

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core.errors import InputError
from torchopt_lab.cutting.constants import refuse_tangent, require_constant
from torchopt_lab.cutting.cuts import Cuts, describe
from torchopt_lab.cutting.domain import Domain, Region


def constraint_values(domain: Domain, point: Tensor) -> Tensor:
    if domain.constraints is None:
        return point[:0]
    values = domain.constraints(point[: domain.integer], point[Region.of(domain).integer :])
    if not isinstance(values, Tensor):
        raise InputError(f"constraints must return a tensor, not a {type(values).__name__}.")
    refuse_tangent("A tensor that constraints uses", values)
    return values.flatten().double()


def require_constant_constraints(domain: Domain, device: torch.device) -> None:
    """Call it in the caller's grad mode: where no graph is built, no gradient is lost."""
    if domain.constraints is not None and torch.is_grad_enabled():
        region = Region.of(domain)
        values = constraint_values(domain, torch.from_numpy(region.snap(np.zeros(region.size))).to(device))
        require_constant("A tensor that constraints uses", values)


def constraint_cuts_at(domain: Domain, point: np.ndarray, device: torch.device) -> Cuts:
    """One tangent for each convex constraint."""
    if domain.constraints is None:
        return Cuts.none(len(point))
    with torch.enable_grad():
        leaf = torch.from_numpy(point.copy()).to(device).requires_grad_()
        # The added zero keeps a constant constraint in the graph.
        values = constraint_values(domain, leaf) + 0 * leaf[0]
        slopes = [torch.autograd.grad(value, leaf, retain_graph=True)[0] for value in values]
    table = torch.stack(slopes).cpu().numpy() if slopes else np.empty((0, len(point)))
    return Cuts(np.broadcast_to(point, table.shape), values.detach().cpu().numpy(), table)


def require_finite(cuts: Cuts, what: str) -> None:
    if not (finite := cuts.finite()).all():
        raise InputError(
            f"{what} or its gradient is not finite at {describe(cuts.points[finite.argmin()])}. "
            "Narrow the domain's bounds to where it is defined."
        )
