"""Whether a Gram matrix can be trusted: exact dependence of its columns does no harm, but near dependence does."""

import torch
from torch import Tensor

from torchopt_lab.subset.problem import LEAST_RIDGE

_EPS = torch.finfo(torch.float64).eps
_NEARLY_NULL = 1e-8
_LARGEST_TANGLE = 12


def doubt(scaled: Tensor, ridges: Tensor, *, decompose: bool) -> float:
    """1 if y may have a share in a direction that rounding all but hides. Otherwise what the least ridge could add
    along the weakest direction.

    `scaled` is the Gram matrix of [X, 0, y] with columns of unit length, and `ridges` the ridge in those units.
    """
    gram, overlap = scaled[:-2, :-2], scaled[:-2, -1]
    weak, copies = ridges < _NEARLY_NULL, gram.abs() > 1 - _NEARLY_NULL
    first, second = (copies & weak & weak[:, None]).nonzero().unbind(1)
    if ((overlap[first] - gram[first, second].sign() * overlap[second]).abs() > 1e3 * _EPS).any():
        return 1.0
    # Pairs have passed, so it takes three columns to cancel unseen.
    can_cancel = bool(((ridges < LEAST_RIDGE) & (gram.diagonal() > 0)).sum() >= 3)
    if not decompose:
        return float(can_cancel)
    values, vectors, hidden, shared = _hidden_directions(gram, overlap, ridges)
    if shared:
        return 1.0
    weakest = torch.where(values > _NEARLY_NULL, values, 1.0).min()
    # Without a column that has only a faint part in an exact dependence, the others are nearly dependent.
    parts, noise = vectors[:, hidden].norm(dim=1), 100 * _EPS * values[-1] / weakest
    if ((parts > noise) & (parts.square() < _NEARLY_NULL)).any():
        return 1.0
    if can_cancel and (overlapping := _overlapping(vectors[:, hidden], noise) & ~copies).any():
        # One dependence can mask a faint part in another, so each subset of their columns is tried.
        tangle = overlapping.any(1).nonzero()[:, 0]
        if len(tangle) > _LARGEST_TANGLE:
            return 1.0
        subsets = torch.cartesian_prod(*[gram.new_tensor([0, 1])] * len(tangle))
        # As many columns as the rank fit no better than all of X does.
        subsets = subsets[subsets.sum(1) < (~hidden).sum()]
        grams = gram[tangle][:, tangle] * subsets[:, None] * subsets[..., None] + (1 - subsets).diag_embed()
        if _hidden_directions(grams, overlap[tangle] * subsets, ridges[tangle])[-1]:
            return 1.0
    return ((LEAST_RIDGE - ridges).max().clamp(min=0) / weakest).item()


def _hidden_directions(gram: Tensor, overlap: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The eigenvalues and vectors of one matrix or many, which are hidden, and whether y has a share in those."""
    values, vectors = torch.linalg.eigh(gram)
    shares = (overlap[..., None, :] @ vectors)[..., 0, :]
    hidden = values + ridges @ vectors.square() < _NEARLY_NULL
    weights = torch.where(values > _NEARLY_NULL, shares / values, 0.0)
    noise = 100 * _EPS * (values[..., -1:] * weights.norm(dim=-1, keepdim=True) + 1)
    return values, vectors, hidden, bool((hidden & (shares.abs() > noise)).any())


def _overlapping(null: Tensor, noise: Tensor) -> Tensor:
    """The pairs of columns that more than one dependence links. A lone one is a block of rank one in the projector."""
    projector = null @ null.T
    own = projector.diagonal()
    return (projector.abs() > noise) & (own * own[:, None] - projector.square() > noise)
