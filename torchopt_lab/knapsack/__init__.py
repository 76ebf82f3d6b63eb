"""The stochastic knapsack. The layer is `torchopt_lab.modules.StochasticKnapsack`."""

__all__: list[str] = []
