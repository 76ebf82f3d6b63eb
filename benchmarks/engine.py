"""The cutting-plane engine on textbook models: a cardinality, redundant equalities, and the time limit."""

import itertools
from functools import partial

import numpy as np
import torch
from scipy import sparse

from benchmarks.harness import Bench
from torchopt_lab import Result, Status
from torchopt_lab.cutting import Domain
from torchopt_lab.modules import CuttingPlanes

ASSETS, HELD = 50, 5


def describe(result: Result) -> str:
    return f"{Status(int(result.status)).name}, objective {result.objective:.6g}, gap {result.gap:.1e}"


def linear(z: torch.Tensor, theta: torch.Tensor, costs: torch.Tensor) -> torch.Tensor:
    return costs @ torch.cat([z, theta])


def variance(z: torch.Tensor, weights: torch.Tensor, returns: torch.Tensor) -> torch.Tensor:
    return (returns @ weights).square()


def load_solvers() -> None:
    for backend in ("cbc", "highs"):
        domain = Domain(continuous=2, continuous_bounds=(0, 1), A_eq=[[1, 1]], b_eq=[1], cardinality=1)
        CuttingPlanes(variance, domain, backend=backend).solve(torch.eye(2))


def factor_returns(seed: int) -> torch.Tensor:
    """500 centred days, from a market, four other factors and each asset's own noise."""
    generator = np.random.default_rng(seed)
    loadings = generator.normal([[1], [0], [0], [0], [0]], 0.5, (5, ASSETS))
    noise = generator.normal(size=(500, ASSETS)) * generator.uniform(0.5, 2, ASSETS)
    returns = 0.01 * (generator.normal(size=(500, 5)) @ loadings + noise)
    return torch.from_numpy(returns - returns.mean(0))


def least_variance(returns: torch.Tensor) -> float:
    """By enumeration: on its own support, the optimum is the unconstrained one, and is positive."""
    covariance, best = (returns.T @ returns / len(returns)).numpy(), np.inf
    for count in range(1, HELD + 1):
        supports = itertools.combinations(range(ASSETS), count)
        while len(chunk := np.array(list(itertools.islice(supports, 100_000)))):
            weights = np.linalg.solve(covariance[chunk[:, :, None], chunk[:, None]], np.ones((*chunk.shape, 1)))[..., 0]
            best = min(best, (1 / weights[(weights > 0).all(1)].sum(1)).min(initial=np.inf))
    return best


def portfolios() -> dict[str, Domain]:
    ones, zeros, identity = np.ones(ASSETS), np.zeros(ASSETS), np.eye(ASSETS)
    links = {"A_ub": np.block([[-identity, identity], [ones, zeros]]), "b_ub": [*zeros, HELD]}
    return {
        "cardinality": Domain(0, ASSETS, continuous_bounds=(0, 1), A_eq=ones, b_eq=[1], cardinality=HELD),
        "big-M links": Domain(ASSETS, ASSETS, continuous_bounds=(0, 1), A_eq=[*zeros, *ones], b_eq=[1], **links),
    }


def minimum_variance(bench: Bench) -> None:
    load_solvers()
    for seed in range(max(bench.repeats, 3)):
        returns = factor_returns(seed)
        enumerated = Bench(1).time({"all": partial(least_variance, returns)})["all"]
        for name, domain in portfolios().items():
            result = CuttingPlanes(variance, domain, time_limit=1).solve(returns)
            times = [step.seconds for step in result.history if step.objective <= enumerated.answer * (1 + 1e-6)]
            found = (
                f"optimum after {times[0]:.2f} s" if times else f"{result.objective / enumerated.answer - 1:.1%} off"
            )
            bench.say(f"seed {seed}, {name}: {found}; {describe(result)}; enumeration {enumerated.seconds:.1f} s")


def solve_each(domain: Domain, costs: torch.Tensor) -> Result:
    return CuttingPlanes(linear, domain, data_ndim=(2,)).solve(costs[:, None])


def redundant_equalities(bench: Bench) -> None:
    load_solvers()
    assignment = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])
    step = np.eye(5, 4) - np.eye(5, 4, -1)
    grid = np.hstack([np.kron(np.eye(5), step), np.kron(step, np.eye(5))])
    models = {
        "0/1 assignment": ({"integer": 25}, assignment, np.ones(10)),
        "real assignment": ({"continuous": 25}, assignment, np.ones(10)),
        "shortest path": ({"continuous": 40}, grid, np.eye(25)[0] - np.eye(25)[-1]),
    }
    for name, (counts, rows, limits) in models.items():
        costs = torch.from_numpy(np.random.default_rng(0).uniform(0.1, 1, (32, rows.shape[1])))
        contenders = {
            f"{name}, {kept} equalities": partial(
                solve_each, Domain(**counts, continuous_bounds=(0, 1), A_eq=rows[:kept], b_eq=limits[:kept]), costs
            )
            for kept in (len(rows), len(rows) - 1)
        }
        bench.compare(contenders, lambda result: f"{(result.status == Status.OPTIMAL).sum()} of 32 proved")


def facility_location(sites: int, customers: int, opening: float) -> tuple[Domain, torch.Tensor]:
    """The textbook form, with a link for each site and customer."""
    generator, pairs = np.random.default_rng(0), sites * customers
    distances = np.linalg.norm(generator.random((sites, 1, 2)) - generator.random((customers, 2)), axis=2)
    costs = np.append(opening * generator.uniform(0.5, 1.5, sites), distances)
    links = sparse.hstack([-sparse.kron(sparse.eye(sites), np.ones((customers, 1))), sparse.eye(pairs)])
    served = sparse.hstack([sparse.csr_array((customers, sites)), *[sparse.eye(customers)] * sites])
    linear = {"A_ub": links, "b_ub": np.zeros(pairs), "A_eq": served, "b_eq": np.ones(customers)}
    return Domain(sites, pairs, continuous_bounds=(0, 1), **linear), torch.from_numpy(costs[None])


def overrun(bench: Bench) -> None:
    load_solvers()
    domain, costs = facility_location(20, 100, 2.0)
    for backend, limit in itertools.product(("cbc", "highs"), (1, 10)):
        # A quadratic term keeps the search going until the limit.
        for name, term in (("linear", None), ("quadratic", lambda z, theta: 0.1 * theta.square().sum())):
            result = CuttingPlanes(linear, domain, regularizer=term, backend=backend, time_limit=limit).solve(costs)
            bench.say(f"{backend:5} {name:9} limit {limit:2} s: {result.seconds:5.2f} s  {describe(result)}")


WORKLOADS = {
    "target: minimum variance, 5 of 50 assets, the optimum within 1 s": minimum_variance,
    "redundant equalities: 32 problems with and without the last": redundant_equalities,
    "target: facility location, 20 x 100, within 20% or 0.5 s of the time limit": overrun,
}
