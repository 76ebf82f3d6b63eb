"""Layers whose reference answer fits in a line."""

from tests.completion.reference import normal
from tests.contract.case import Case, Units
from torchopt_lab import modules

CASES = [
    Case(
        "LinearPredictor",
        build=lambda: modules.LinearPredictor(normal(7, 4), normal(8, 1)[0]),
        inputs=lambda seed: (normal(seed, 6, 4),),
        reference=lambda layer, X: X.numpy() @ layer.weight.numpy() + layer.bias.item(),
        units=Units((1,), (0,), lambda unit: modules.LinearPredictor(normal(7, 4) / unit, normal(8, 1)[0])),
    ),
]
