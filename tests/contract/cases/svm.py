import torch

from tests.contract.case import Case, Units, learnable
from tests.svm.problems import libsvm_solution, primal_solution, problem
from torchopt_lab.modules import SVM


def weighted(seed):
    return (*problem(seed, count=7, width=2), 1 + torch.arange(seed, seed + 7).double().cos() / 2)


CASES = [
    Case(
        "SVM",
        build=lambda: SVM(learnable(1.3)),
        inputs=weighted,
        reference=lambda layer, X, y, weights: libsvm_solution(X, y, layer.C.item(), weights),
        smooth=(0, 2),
        accuracy=1e-5,
        units=Units((1, 0, -2), (-1, 0)),
    ),
    Case(
        "SVM-exact",
        build=lambda: SVM(0.7, False, method="exact", tol=1e-6),
        inputs=lambda seed: problem(seed, count=7, width=2),
        reference=lambda layer, X, y: primal_solution(X, y, layer.C, False),
        # A gap of 1e-6 fixes the weights only to its square root, which is too coarse for differences.
        smooth=(),
        accuracy=2e-3,
    ),
]
