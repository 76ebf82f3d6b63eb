from tests.contract.case import Case, Units, learnable
from tests.knapsack.instances import enumerated
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.modules import StochasticKnapsack


def value_and_choice(layer, rewards, scenarios):
    result = layer.solve(rewards, scenarios)
    return result.objective, result.solution


def case(method, n_scenarios, items):
    def build(unit=1.0):
        return StochasticKnapsack(learnable(12.0 * items * unit), learnable(0.9), method=method)

    return Case(
        name=f"StochasticKnapsack-{method}",
        build=build,
        inputs=lambda seed: published_instance(n_scenarios, items, seed),
        reference=lambda layer, *inputs: enumerated(*inputs, layer.capacity, layer.penalty),
        call=value_and_choice,
        units=Units((1, 1), (1, 0), build),
    )


CASES = [case("auto", 6, 5), case("hybrid", 3, 3)]
