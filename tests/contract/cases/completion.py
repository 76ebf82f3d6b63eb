import torch

from tests.completion import reference
from tests.contract.case import Case, Units, learnable
from torchopt_lab.modules import MatrixCompletion

ROWS, COLS = torch.tensor([0, 3, 3, 11]), torch.tensor([6, 0, 2, 2])


def case(name, method, *, features=False, row_features=False, ridge=None, max_iter=12, **options):
    def build():
        return MatrixCompletion(
            7,
            2,
            learnable(reference.normal(5, 7, 3)) if features else None,
            method=method,
            row_features=learnable(reference.normal(6, 12, 2)) if row_features else None,
            ridge=None if ridge is None else learnable(ridge),
            max_iter=max_iter,
            **options,
        )

    return {
        "name": f"MatrixCompletion-{name}",
        "build": build,
        "inputs": lambda seed: (reference.holed(seed),),
        "fit": lambda model, matrix: model.fit(matrix),
        "reference": reference.completed,
        "holes": True,
        "units": Units((1,), (1,)) if ridge is None else None,
        # The model holds features for twelve rows, and a batch has more.
        "batched": () if row_features else None,
    }


def predicting(arguments):
    return arguments | {
        "call": lambda model, matrix: model.predict(matrix, ROWS, COLS),
        "reference": lambda model, matrix: reference.completed(model, matrix)[ROWS, COLS],
        "batched": (),
    }


CASES = [
    Case(**case("bayes", "bayes")),
    Case(**predicting(case("bayes-predict", "bayes", features=True, row_features=True, noise="per_column"))),
    Case(**case("als", "als", ridge=0.3)),
    Case(**case("als-features", "als", features=True, row_features=True, biases=True)),
    Case(**case("fastimpute", "fastimpute", features=True, ridge=0.01)),
    Case(**case("projimpute", "projimpute", ridge=0.01)),
]


def preferences(model, counts):
    """Each row's weighted ridge regression on all the columns."""
    columns, counts = model.columns + model.features @ model.feature_weights, counts.nan_to_num()
    confidence = 1 + 3 * (1 + counts).log2()
    matrices = (confidence[..., None] * columns).mT @ columns + model.ridge * torch.eye(2, dtype=columns.dtype)
    return torch.linalg.solve(matrices, confidence * counts.clamp(max=1) @ columns) @ columns.T


IMPLICIT = {"inputs": lambda seed: (reference.holed(seed).abs() + 0.01,), "reference": preferences}
CASES.append(Case(**case("implicit", "implicit", features=True, ridge=0.3) | IMPLICIT))
