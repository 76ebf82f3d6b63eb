from tests.completion.reference import holed, normal
from tests.contract.case import Case, Units, learnable
from tests.interpretable import reference
from torchopt_lab.modules import InterpretableCompletion, TwoSidedCompletion

U, B = normal(4, 6, 2), normal(5, 7, 4)


def one_sided(model, matrix):
    features = B.numpy()[:, reference.best(matrix.numpy(), B.numpy(), 2, 0.5)[1]]
    coefficients = reference.coefficients(matrix.numpy(), features, 0.5)
    return coefficients @ features.T, coefficients


def two_sided(model, matrix):
    objective, weights = reference.best_products(matrix.numpy(), U.numpy(), B.numpy(), 3, 0.5)
    return U.numpy() @ weights @ B.numpy().T, objective


SHARED = {
    "inputs": lambda seed: (holed(seed, 6),),
    "fit": lambda model, matrix: model.fit(matrix),
    "holes": True,
    "start": lambda result: result.support,
}
CASES = [
    Case(
        "InterpretableCompletion",
        lambda: InterpretableCompletion(learnable(B.clone()), 2, learnable(0.5)),
        reference=one_sided,
        call=lambda model, matrix: (model(matrix), model.coefficients(matrix)),
        units=Units((1,), (1, 1)),
        **SHARED,
    ),
    Case(
        "TwoSidedCompletion",
        lambda: TwoSidedCompletion(learnable(U.clone()), learnable(B.clone()), 3, learnable(0.5)),
        reference=two_sided,
        call=lambda model, matrix: (model(matrix), model.objective(matrix).to(matrix.dtype)),
        batched=(),
        units=Units((1,), (1, 2)),
        **SHARED,
    ),
]
