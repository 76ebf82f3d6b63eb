from itertools import combinations

import torch

from tests.contract.case import Case, Units, learnable
from tests.svm.problems import libsvm_solution, primal_solution, problem
from torchopt_lab.modules import SVM, MulticlassSVM


def weighted(seed):
    return (*problem(seed, count=7, width=2), 1 + torch.arange(seed, seed + 7).double().cos() / 2)


def three_classes(seed):
    X = problem(seed, count=7, width=2)[0]
    return X, torch.arange(seed, seed + 7) % 3, 1 + torch.arange(7).double().cos() / 2


def in_contests(layer, X, y, weights):
    sides = combinations(range(3), 2) if layer.scheme == "ovo" else ((None, label) for label in range(3))
    fits = []
    for against, label in sides:
        rows = (y == label) | (y == against) if against is not None else y >= 0
        fits.append(libsvm_solution(X[rows], y[rows] == label, layer.C.item(), weights[rows]))
    return tuple(map(torch.stack, zip(*fits, strict=True)))


CASES = [
    *(
        Case(
            f"MulticlassSVM-{scheme}",
            build=lambda scheme=scheme: MulticlassSVM(learnable(1.3), scheme=scheme, classes=3),
            inputs=three_classes,
            reference=in_contests,
            smooth=(0, 2),
            accuracy=1e-5,
            units=Units((1, 0, -2), (-1, 0)),
        )
        for scheme in ("ovr", "ovo")
    ),
    Case(
        "SVM-coordinate",
        build=lambda: SVM(0.7, method="coordinate", tol=1e-6),
        inputs=weighted,
        reference=lambda layer, X, y, weights: libsvm_solution(X, y, layer.C, weights),
        smooth=(),
        accuracy=2e-3,
    ),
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
