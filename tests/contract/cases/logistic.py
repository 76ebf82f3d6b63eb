from itertools import combinations

import numpy as np
import torch

from tests.contract.case import Case, Units, learnable
from tests.logistic import reference
from torchopt_lab.modules import SparseLogisticRegression


def inputs(seed):
    weights = np.random.default_rng(seed).uniform(0.5, 2, 10)
    return tuple(map(torch.tensor, (*reference.classification(seed, n_rows=10, width=4), weights)))


def enumerated(layer, X, y, weights):
    given = X.numpy(), y.numpy()
    fits = (reference.fit(*given, own, layer.ridge.item(), True, weights.numpy()) for own in combinations(range(4), 2))
    return min(fits, key=lambda found: found[0])[1:]


def build(unit=1.0):
    return SparseLogisticRegression(2, learnable(0.5 * unit**2))


CASES = [
    Case("SparseLogisticRegression", build, inputs, enumerated, smooth=(0, 2), units=Units((1, 0, 0), (-1, 0), build))
]
