"""The separable objective as a plain function."""

import torch
from torch import Tensor

from torchopt_lab.completion.gradients import SeparableObjective
from torchopt_lab.completion.observed import Observed, as_observed, pattern_of
from torchopt_lab.core import checks
from torchopt_lab.core.autograd import product
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.precision import full_precision, working_dtype


def separable_objective(
    observed: Observed | Tensor, factors: Tensor, ridge: float | Tensor, features: Tensor | None = None
) -> Tensor:
    """c(S) = (1/nm) sum_i min_u |a_i - V_i u|^2 + ridge |u|^2, from chapter 2 of Li's thesis.

    a_i is what row i observes, and V_i the matching rows of V: `factors` (m, k), or `features @ factors` for
    features (m, p) and factors (p, k). The gradient, by the envelope theorem, reaches the values, `factors`,
    `features` and `ridge`.

    >>> matrix = torch.tensor([[1.0, 2.0], [2.0, float("nan")]])
    >>> separable_objective(matrix, torch.ones(2, 1), ridge=1.0)
    tensor(1.)
    """
    observed = as_observed(observed)
    factors = checks.real_tensor("factors", factors, ndim=2)
    features = None if features is None else checks.real_tensor("features", features, ndim=2)
    checks.same_device(observed=observed.values, factors=factors, features=features)
    n_rows, n_cols = observed.shape
    if features is None and len(factors) != n_cols:
        raise InputError(f"factors has {len(factors)} rows, but observed has {n_cols} columns; these must match.")
    if features is not None and features.shape != (n_cols, len(factors)):
        raise InputError(f"features must have shape {(n_cols, len(factors))}, not {tuple(features.shape)}.")
    checks.whole_number("the number of columns of factors", factors.shape[1], 1)
    dtype, device = working_dtype(observed.values, factors), factors.device
    with full_precision(device):
        design = factors.to(dtype) if features is None else product(features.to(dtype), factors.to(dtype))
        precision = checks.penalty("ridge", ridge) * torch.eye(factors.shape[1], dtype=dtype, device=device)
        total = SeparableObjective.apply(design, observed.values.to(dtype), precision, None, pattern_of(observed), None)
    return total / (max(n_rows, 1) * n_cols)
