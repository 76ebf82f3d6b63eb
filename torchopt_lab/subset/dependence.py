"""Whether a Gram matrix can be trusted: exact dependence of its columns does no harm, but near dependence does.

Along an eigenvector v of the Gram matrix with eigenvalue l, the fit gains (v'X'y)^2 / l. Under an exact dependence both
vanish. Under a near one their ratio may be large while rounding swamps both, and then no bound can be trusted.
"""

import torch
from torch import Tensor

from torchopt_lab.subset.problem import LEAST_RIDGE

_EPS = torch.finfo(torch.float64).eps
_NEARLY_NULL = 1e-8
"""About the root of float64's rounding: a smaller eigenvalue has lost half its digits."""
_MOST_LINKED = 12
"""Every subset of this many columns is still tried: 4,096 small eigenproblems."""
_COPY_NOISE = 1e3 * _EPS
"""How far rounding may part the correlations with y of a column and its copy."""
_EIGEN_NOISE = 100 * _EPS
"""The backward error allowed for in an eigendecomposition, relative to the largest eigenvalue."""


def allowance(scaled: Tensor, ridges: Tensor, *, decompose: bool) -> float:
    """The fraction of y'y that bounds must give up.

    It is 1 if y may have a component in a numerically null direction, and otherwise what the least ridge could add
    along the weakest direction.

    `scaled` is the Gram matrix of [X, 0, y] with columns of unit length, and `ridges` the ridge in those units.
    """
    gram, overlap = scaled[:-2, :-2], scaled[:-2, -1]
    weak, copies = ridges < _NEARLY_NULL, gram.abs() > 1 - _NEARLY_NULL
    first, second = (copies & weak & weak[:, None]).nonzero().unbind(1)
    if ((overlap[first] - gram[first, second].sign() * overlap[second]).abs() > _COPY_NOISE).any():
        return 1.0
    # Pairs have passed, so it takes three columns to cancel unseen.
    can_cancel = bool(((ridges < LEAST_RIDGE) & (gram.diagonal() > 0)).sum() >= 3)
    if not decompose:
        return float(can_cancel)
    values, vectors, null, affects_y = _null_directions(gram, overlap, ridges)
    if affects_y:
        return 1.0
    weakest = torch.where(values > _NEARLY_NULL, values, 1.0).min()
    # Without a column that has only a faint part in an exact dependence, the others are nearly dependent.
    components = vectors[:, null].norm(dim=1)
    noise = _EIGEN_NOISE * values[-1] / weakest
    if ((components > noise) & (components.square() < _NEARLY_NULL)).any():
        return 1.0
    if can_cancel and (overlapping := _overlapping(vectors[:, null], noise) & ~copies).any():
        # One dependence can mask a faint part in another, so each subset of their columns is tried.
        linked = overlapping.any(1).nonzero()[:, 0]
        if len(linked) > _MOST_LINKED:
            return 1.0
        subsets = torch.cartesian_prod(*[gram.new_tensor([0, 1])] * len(linked))
        # As many columns as the rank fit no better than all of X does.
        subsets = subsets[subsets.sum(1) < (~null).sum()]
        grams = gram[linked][:, linked] * subsets[:, None] * subsets[..., None] + (1 - subsets).diag_embed()
        if _null_directions(grams, overlap[linked] * subsets, ridges[linked])[-1]:
            return 1.0
    return ((LEAST_RIDGE - ridges).max().clamp(min=0) / weakest).item()


def _null_directions(gram: Tensor, overlap: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The eigenvalues and vectors of one matrix or many, which are null, and whether y has a component there."""
    values, vectors = torch.linalg.eigh(gram)
    projections = (overlap[..., None, :] @ vectors)[..., 0, :]
    null = values + ridges @ vectors.square() < _NEARLY_NULL
    weights = torch.where(values > _NEARLY_NULL, projections / values, 0.0)
    noise = _EIGEN_NOISE * (values[..., -1:] * weights.norm(dim=-1, keepdim=True) + 1)
    return values, vectors, null, bool((null & (projections.abs() > noise)).any())


def _overlapping(null: Tensor, noise: Tensor) -> Tensor:
    """The pairs of columns that more than one dependence links. A lone one is a block of rank one in the projector."""
    projector = null @ null.T
    own = projector.diagonal()
    return (projector.abs() > noise) & (own * own[:, None] - projector.square() > noise)
