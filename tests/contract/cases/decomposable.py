from functools import partial

import cvxpy as cp
import numpy as np
import torch

from tests.contract.case import Case, Units, learnable
from torchopt_lab.decomposable import Terms
from torchopt_lab.modules import DecomposableMinimizer


def hinges(unit, x, slopes, offset):
    level = (slopes * x).sum(1) + offset
    # Not abs: torch forms its second derivative on the meta device, which the device guard takes for a fault.
    return torch.maximum(level, -level) + 0.3 * unit * x[:, 0]


def inputs(seed):
    random = np.random.default_rng(seed)
    return torch.from_numpy(random.standard_normal((2, 2))), torch.from_numpy(random.standard_normal(2))


def reference(layer, slopes, offsets):
    theta = cp.Variable(3)
    terms = [cp.abs(slopes[i].numpy() @ theta[i : i + 2] + offsets[i].item()) + 0.3 * theta[i] for i in range(2)]
    objective = sum(terms) + layer.ridge.item() / 2 * cp.sum_squares(theta)
    cp.Problem(cp.Minimize(objective), [cp.abs(theta) <= 1]).solve("CLARABEL")
    return theta.value


def build(unit=1.0):
    terms = Terms(partial(hinges, unit), [[0, 1], [1, 2]], [(2,), ()])
    return DecomposableMinimizer(terms, (-1, 1), ridge=learnable(0.7 * unit))


CASES = [Case("DecomposableMinimizer", build, inputs, reference, accuracy=1e-5, units=Units((1, 1), (0,), build))]
