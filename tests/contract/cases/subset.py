import numpy as np
import torch

from tests.contract.case import Case, Units, learnable
from tests.subset import reference
from torchopt_lab.modules import SparseRegression


def inputs(seed):
    weights = np.random.default_rng(seed).uniform(0.5, 2, 8)
    return tuple(map(torch.tensor, (*reference.regression(seed, n_rows=8, width=4), weights)))


def enumerated(layer, X, y, weights=None):
    weights = None if weights is None else weights.numpy()
    return reference.best(X.numpy(), y.numpy(), layer.k, layer.ridge.item(), layer.fit_intercept, weights)[1:]


def build(unit=1.0):
    return SparseRegression(2, learnable(0.5 * unit**2))


CASES = [
    Case("SparseRegression", build, inputs, enumerated, units=Units((1, -1, 0), (-2, -1), build)),
    Case(
        "SparseRegression-exact",
        lambda: SparseRegression(1, learnable(40.0), fit_intercept=False, method="exact"),
        lambda seed: tuple(tensor[:5] for tensor in inputs(seed)[:2]),
        enumerated,
    ),
]
