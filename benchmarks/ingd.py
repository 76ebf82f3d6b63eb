"""INGD on five standard problems, beside L-BFGS and Adam."""

from statistics import geometric_mean

import torch

from benchmarks.harness import Bench
from torchopt_lab.datasets.nonsmooth import Problem, standard_problems
from torchopt_lab.optim import INGD

# Quoted for version 1.2.0, not run: it does not import with NumPy 2.4. Its L1 problem is another draw of the same size.
PYGRANSO = {"CB2": 52, "Rosenbrock": 573, "MAXQ": 922, "Chained LQ": 672, "L1": 1241}
PEER_EVALUATIONS = 2000


def lbfgs_error(problem: Problem) -> float:
    x, closure = problem.prepare()
    limits = {"max_iter": PEER_EVALUATIONS, "max_eval": PEER_EVALUATIONS, "tolerance_grad": 0, "tolerance_change": 0}
    torch.optim.LBFGS([x], line_search_fn="strong_wolfe", **limits).step(closure)
    return closure().item() - problem.minimum


def adam_error(problem: Problem, rate: float) -> float:
    x, closure = problem.prepare()
    adam = torch.optim.Adam([x], rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, PEER_EVALUATIONS)
    for _ in range(PEER_EVALUATIONS):
        adam.step(closure)
        schedule.step()
    return closure().item() - problem.minimum


def evaluations(bench: Bench) -> None:
    counts = []
    for name, problem in standard_problems().items():
        x, closure = problem.prepare()
        result = INGD([x]).solve(closure)
        counts.append(result.certificate.evaluations)
        bench.say(
            f"{name:<12}{result.certificate.status.name} after {counts[-1]:>5} (PyGRANSO {PYGRANSO[name]:>5}), error "
            f"{result.objective.item() - problem.minimum:.0e}; L-BFGS {lbfgs_error(problem):.0e}, "
            f"Adam {min(adam_error(problem, rate) for rate in (0.01, 0.3)):.0e}"
        )
    bench.say(f"geometric mean {geometric_mean(counts):.0f}, PyGRANSO {geometric_mean(PYGRANSO.values()):.0f}")


WORKLOADS = {"evaluations on five problems": evaluations}
