"""Naming the limits that cannot hold together."""

from dataclasses import fields, replace

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.allocation import allocate
from torchopt_lab.vaccine.gradient import LinearModelOfDoses
from torchopt_lab.vaccine.problem import Constraints


def count_conflict(constraints: Constraints) -> tuple[str, ...]:
    """Why the number of sites cannot be met whatever the fairness limits; nothing if it can."""
    if (constraints.most == 0).any():
        return ("candidates", "one_site_per_region")
    if constraints.sites < len(constraints.fewest):
        return ("sites", "one_site_per_region")
    if constraints.sites < constraints.fewest.sum():
        return ("sites", "fixed", "one_site_per_region")
    return ("sites", "candidates") if constraints.sites > constraints.most.sum() else ()


def fairness_conflict(constraints: Constraints, required: np.ndarray, backend: str, budget: Budget) -> tuple[str, ...]:
    """An irreducible infeasible set, by the deletion filter: each limit is lifted, and stays so if that is no help.

    `required` counts each region's fixed sites.
    """
    nothing = np.zeros((len(constraints.population_share), 1, len(constraints.supply)))
    no_effect = LinearModelOfDoses(nothing, nothing, nothing[..., 0])
    limits = [field.name for field in fields(constraints.fairness)]

    def infeasible(lifted: list[str]) -> bool:
        fixed = required * ("fixed" not in lifted)
        trial = constraints._replace(
            fewest=fixed.clip(min=int("one_site_per_region" not in lifted)),
            most=np.full_like(constraints.most, constraints.sites) if "candidates" in lifted else constraints.most,
            fairness=replace(constraints.fairness, **{name: None for name in limits if name in lifted}),
        )
        solved = allocate(trial, no_effect, lambda *_: 0.0, backend, budget, 1.0)
        return solved.status == Status.INFEASIBLE

    deleted: list[str] = []
    needed = ["sites"]
    for name in ("fixed", "candidates", "one_site_per_region", *limits):
        if infeasible([*deleted, name]):
            deleted.append(name)
        else:
            needed.append(name)
    return tuple(needed)
