import itertools

import numpy as np
import torch

from tests.contract.case import Case, Units
from tests.ellipsoid.problems import multiplicative_weights, normal
from torchopt_lab.modules import CoveringEllipsoid, DOptimalDesign


def points(seed):
    return (normal(seed, 7, 2),)


def least_ellipsoid(layer, X):
    weights = multiplicative_weights(X if layer.centered else torch.cat([X, X[:, :1] ** 0], 1))
    center = np.zeros(2) if layer.centered else weights @ X.numpy()
    offsets = X.numpy() - center
    return center, np.linalg.inv(offsets.T * weights @ offsets) / 2


def best_counts(layer, X):
    designs = (
        np.bincount(runs, minlength=len(X)) for runs in itertools.combinations_with_replacement(range(len(X)), 4)
    )
    return max(designs, key=lambda counts: np.linalg.det(X.numpy().T * counts @ X.numpy()))


CASES = [
    Case("CoveringEllipsoid", CoveringEllipsoid, points, least_ellipsoid, units=Units((1,), (1, -2))),
    Case(
        "CoveringEllipsoid-sampled",
        lambda: CoveringEllipsoid(centered=True, method="sampled", fraction=1.0, scores="sketched"),
        points,
        least_ellipsoid,
        smooth=(),
        batched=(),
        start=None,
    ),
    Case("DOptimalDesign", DOptimalDesign, points, lambda layer, X: multiplicative_weights(X), units=Units((1,), (0,))),
    Case(
        "DOptimalDesign-exact",
        lambda: DOptimalDesign(runs=4, starts=8),
        points,
        best_counts,
        call=lambda layer, X: layer(X).to(X.dtype),
        smooth=(),
    ),
]
