import cvxpy as cp
import numpy as np
import torch

from tests.contract.case import Case, Units
from tests.semidefinite.reference import planted, symmetric
from torchopt_lab.modules import SDP, MaxCutSDP


def mirrored(matrices):
    """Any other shape goes on to the layer, to be refused."""
    square = matrices.ndim > 1 and matrices.shape[-1] == matrices.shape[-2]
    return (matrices + matrices.mT) / 2 if square else matrices


def by_clarabel(C, A, b):
    C, A, b, X = mirrored(C).numpy(), mirrored(A).numpy(), b.numpy(), cp.Variable(C.shape, PSD=True)
    equations = A.reshape(len(A), -1) @ cp.vec(X, order="C") == b
    cp.Problem(cp.Maximize(cp.trace(C @ X)), [equations]).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return X.value, equations.dual_value, np.tensordot(equations.dual_value, A, 1) - C


def gram(layer, C):
    V = layer(mirrored(C))
    # Not a matrix product, which autocast would narrow.
    return (V[..., :, None, :] * V[..., None, :, :]).sum(-1)


def frustrated(seed):
    """Weights that no cut satisfies, so that the relaxation is not just a cut."""
    return (torch.from_numpy(symmetric(np.random.default_rng(seed), 4) * 0.2 - 1),)


CASES = [
    Case(
        "SDP",
        build=lambda: SDP(tol=1e-10),
        inputs=lambda seed: planted(seed, order=2, count=2, rank=1)[0],
        reference=lambda layer, *inputs: by_clarabel(*inputs),
        call=lambda layer, C, A, b: layer(mirrored(C), mirrored(A), b),
        units=Units((1, 0, -1), (-1, 1, 1)),
        accuracy=1e-4,
    ),
    Case(
        "MaxCutSDP",
        build=lambda: MaxCutSDP(tol=1e-10),
        inputs=frustrated,
        reference=lambda layer, C: by_clarabel(C, torch.eye(4).double().diag_embed(), torch.ones(4))[0],
        call=gram,
        units=Units((1,), (0,)),
        accuracy=1e-4,
    ),
]
