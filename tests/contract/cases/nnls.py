import numpy as np
import scipy.optimize

from tests.contract.case import Case, Units, learnable
from tests.ellipsoid.problems import normal, uniform
from torchopt_lab.modules import NNLS


def with_scipy(layer, A, b):
    ridge = layer.ridge if isinstance(layer.ridge, float) else layer.ridge.item()
    size = A.shape[1]
    return scipy.optimize.nnls(np.r_[A.numpy(), ridge**0.5 * np.eye(size)], np.r_[b.numpy(), np.zeros(size)])[0]


CASES = [
    Case(
        "NNLS-ridge", lambda: NNLS(learnable(0.3)), lambda seed: (normal(seed, 6, 4), normal(seed + 9, 6)), with_scipy
    ),
    Case(
        "NNLS-wide",
        NNLS,
        lambda seed: (uniform(seed, 3, 7), normal(seed + 9, 3) + 1),
        with_scipy,
        units=Units((1, -1), (-2,)),
    ),
    Case(
        "NNLS-si-nnls",
        lambda: NNLS(method="si-nnls", tol=1e-3),
        lambda seed: (uniform(seed, 12, 4) ** 8, uniform(seed + 9, 12)),
        with_scipy,
        smooth=(),
        batched=(),
        accuracy=2e-2,
    ),
]
