"""The Lanczos recurrence, for the extreme eigenvalues of a symmetric operator M.

    alpha_j = q_j' M q_j,    beta_j q_(j+1) = M q_j - alpha_j q_j - beta_(j-1) q_(j-1),    |q_(j+1)| = 1.

The eigenvalues of the tridiagonal matrix of alphas and betas, the Ritz values, approach M's extreme ones from within.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_LEAST_BETA = 1e-100
"""Beta is zero once the vectors span an invariant subspace. With this floor the later ones are zero, not NaN."""


def tridiagonalise(apply: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The diagonal and the off-diagonal, each (..., steps), from row vectors `start` (..., 1, n).

    The last off-diagonal entry scales the Ritz residuals. No basis is kept: losing orthogonality only repeats
    eigenvalues that have converged.
    """
    vector = start / torch.linalg.vector_norm(start, dim=-1, keepdim=True)
    previous, beta = torch.zeros_like(vector), torch.zeros_like(vector[..., :1])
    alphas, betas = [], []
    for _ in range(steps):
        image = apply(vector).addcmul_(beta, previous, value=-1)
        alpha = (image * vector).sum(-1, keepdim=True)
        image.addcmul_(alpha, vector, value=-1)
        beta = torch.linalg.vector_norm(image, dim=-1, keepdim=True)
        previous, vector = vector, image.div_(beta.clamp(min=_LEAST_BETA))
        alphas.append(alpha)
        betas.append(beta)
    return torch.cat(alphas, -1).squeeze(-2), torch.cat(betas, -1).squeeze(-2)
