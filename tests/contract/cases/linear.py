import torch

from tests.contract.case import Case, Units
from tests.linear.programs import best_of, every_packing, every_path, packing, paths, uniform
from torchopt_lab.modules import Interpolated, LinearProgram, Perturbed, SPOPlusLoss

PATHS, PACKINGS = every_path(), every_packing()


def value_and_point(layer, costs):
    result = layer.solve(costs)
    return result.objective, result.solution


def program(name, domain, points, maximize, method="auto"):
    return Case(
        name=f"LinearProgram-{name}",
        build=lambda: LinearProgram(domain, maximize, method=method),
        inputs=lambda seed: (uniform(seed, points.shape[1]),),
        reference=lambda layer, costs: ((best := best_of(points, costs, maximize)) @ costs, best),
        call=value_and_point,
        units=Units((1,), (1, 0)),
    )


def surrogate(kind):
    return Case(
        name=kind.__name__,
        build=lambda: kind(LinearProgram(paths())),
        inputs=lambda seed: (uniform(seed, 12),),
        reference=lambda layer, costs: best_of(PATHS, costs),
        smooth=(),
        units=Units((1,), (0,)),
    )


def spo_plus(layer, predicted, true):
    return torch.max(PATHS @ (true - 2 * predicted)) + (2 * predicted - true) @ best_of(PATHS, true)


CASES = [
    program("paths", paths(), PATHS, False),
    program("table", packing(), PACKINGS, True),
    program("branching", packing(), PACKINGS, True, "highs"),
    surrogate(Perturbed),
    surrogate(Interpolated),
    Case(
        name="SPOPlusLoss",
        build=lambda: SPOPlusLoss(LinearProgram(paths())),
        inputs=lambda seed: (uniform(seed + 7, 12), uniform(seed, 12)),
        reference=spo_plus,
        batched=(),
        units=Units((1, 1), (1,)),
    ),
]
