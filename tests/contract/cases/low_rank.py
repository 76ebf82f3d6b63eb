from tests.contract.case import Case, Units, learnable
from tests.low_rank.reference import holed, soft_impute
from torchopt_lab.modules import LowRankCompletion


def build(unit=1.0):
    return LowRankCompletion(2, learnable(0.4 * unit), tol=1e-9)


CASES = [
    Case(
        "LowRankCompletion",
        build,
        lambda seed: (holed(seed, 5, 4, known=0.85),),
        lambda layer, X: soft_impute(X, 2, layer.ridge.item()),
        units=Units((1,), (1,), build),
        holes=True,
    )
]
