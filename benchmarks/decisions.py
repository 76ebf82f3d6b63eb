"""Decision-focused learning beside PyEPO, an integer program beside SciPy, and the knapsack as its items grow."""

from functools import partial

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import milp

from benchmarks.harness import Bench, Skipped
from torchopt_lab import Status
from torchopt_lab.cutting import Domain
from torchopt_lab.datasets.knapsacks import published_instance
from torchopt_lab.datasets.programs import facility_rows, grid_flow
from torchopt_lab.modules import LinearProgram, SPOPlusLoss, StochasticKnapsack

BATCH = 32


def peer_loss(rows: np.ndarray, floors: np.ndarray, limits: np.ndarray, whole: bool, maximize: bool):
    """PyEPO's SPO+ over variables in [0, 1], on one highspy model that it keeps: less overhead than through Pyomo."""
    try:
        import highspy
        from pyepo import EPO
        from pyepo.func import SPOPlus
        from pyepo.model.opt import optModel
    except ImportError as error:
        raise Skipped("pyepo is not installed") from error
    matrix, size = sparse.csr_array(rows), rows.shape[1]
    columns = np.arange(size, dtype=np.int32)

    class OnHighs(optModel):
        modelSense = EPO.MAXIMIZE if maximize else EPO.MINIMIZE

        def _getModel(self):
            highs = highspy.Highs()
            highs.setOptionValue("output_flag", False)
            highs.addVars(size, np.zeros(size), np.ones(size))
            highs.addRows(len(limits), floors, limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
            highs.changeColsIntegrality(size, columns, np.full(size, whole, np.uint8))
            highs.changeObjectiveSense(highspy.ObjSense.kMaximize if maximize else highspy.ObjSense.kMinimize)
            return highs, list(range(size))

        def setObj(self, costs):
            self._model.changeColsCost(size, columns, np.asarray(costs, dtype=np.float64))

        def solve(self):
            self._model.run()
            return self._model.getSolution().col_value, self._model.getObjectiveValue()

    return SPOPlus(OnHighs(), processes=1)


def spo_steps(bench: Bench, layer: LinearProgram, peer, size: int, steps: int) -> None:
    """Forward and backward on new costs at each step. Both sides are given the true solutions."""
    generator = torch.Generator().manual_seed(0)
    predicted, true = 1 + 4 * torch.rand(2, steps, BATCH, size, generator=generator)
    known, ours = layer.solve(true), SPOPlusLoss(layer)

    def train(loss, *answers: torch.Tensor) -> tuple[float, float]:
        losses, norms = [], []
        for guess, *rest in zip(predicted, true, *answers, strict=True):
            leaf = guess.clone().requires_grad_()
            losses.append(loss(leaf, *rest))
            norms.append(torch.autograd.grad(losses[-1], leaf)[0].norm())
        return torch.stack(losses).mean().item(), torch.stack(norms).mean().item()

    bench.say(f"{steps} steps")
    bench.compare(
        {
            "SPOPlusLoss": partial(train, ours, known.solution),
            "PyEPO on HiGHS": partial(train, peer, known.solution, known.objective[..., None]),
        },
        lambda found: "loss {:.5f}, gradient norm {:.5f}".format(*found),
    )


def shortest_path(bench: Bench) -> None:
    rows, supply = grid_flow(5)
    layer = LinearProgram(Domain(continuous=40, continuous_bounds=(0, 1), A_eq=rows, b_eq=supply))
    spo_steps(bench, layer, peer_loss(rows, supply, supply, whole=False, maximize=False), 40, steps=50)


def knapsack(bench: Bench) -> None:
    weights = np.random.default_rng(0).integers(3, 9, (1, 32)).astype(float)
    capacity = weights.sum(1) // 2
    layer = LinearProgram(Domain(32, A_ub=weights, b_ub=capacity), maximize=True)
    spo_steps(bench, layer, peer_loss(weights, np.array([-np.inf]), capacity, whole=True, maximize=True), 32, steps=10)


def facility_location(bench: Bench, sites: int = 15, customers: int = 60) -> None:
    rows, size = facility_rows(sites, customers), sites * (1 + customers)
    domain = Domain(sites, size - sites, continuous_bounds=(0, 1), **rows)
    constraints = [
        (sparse.csr_array(rows["A_ub"]), -np.inf, rows["b_ub"]),
        (sparse.csr_array(rows["A_eq"]), rows["b_eq"], rows["b_eq"]),
    ]
    generator = np.random.default_rng(0)
    distances = np.linalg.norm(generator.random((customers, 1, 2)) - generator.random((sites, 2)), axis=2)

    def ours(costs: np.ndarray) -> float:
        # A new layer, so that its set-up is timed and no basis is kept.
        result = LinearProgram(domain).solve(leaf := torch.from_numpy(costs).requires_grad_())
        torch.autograd.grad(result.objective, leaf)
        return result.objective.item()

    def theirs(costs: np.ndarray) -> float:
        return milp(costs, integrality=np.arange(size) < sites, bounds=(0, 1), constraints=constraints).fun

    for name, serving in (("distances in a square", distances), ("random costs", generator.random(distances.shape))):
        costs = np.append(generator.uniform(1, 2, sites), serving)
        bench.say(name)
        contenders = {"LinearProgram": partial(ours, costs), "scipy.optimize.milp": partial(theirs, costs)}
        bench.compare(contenders, "objective {:.6f}".format)


def stochastic_knapsack(bench: Bench) -> None:
    def step(items: int, rewards: torch.Tensor, scenarios: torch.Tensor) -> int:
        layer = StochasticKnapsack(10 * items, 4, surrogate="interpolation", smoothing=5)
        result = layer.solve(rewards.clone().requires_grad_(), scenarios)
        result.solution.backward(torch.arange(rewards.numel()).view_as(rewards).cos().double())
        return int((result.status == Status.OPTIMAL).sum())

    contenders = {}
    for items in (16, 17, 32):
        batch = map(torch.stack, zip(*(published_instance(100, items, seed) for seed in range(BATCH)), strict=True))
        contenders[f"{items} items"] = partial(step, items, *batch)
    contenders["17 items"]()  # Loads the compiled search.
    bench.compare(contenders, "{} proved".format)


WORKLOADS = {
    "target: SPO+, 5 x 5 shortest path, batch 32": shortest_path,
    "target: SPO+, 32-item knapsack, batch 32": knapsack,
    "target: facility location, 15 x 60": facility_location,
    "stochastic knapsack with interpolation, 32 problems of 100 scenarios": stochastic_knapsack,
}
