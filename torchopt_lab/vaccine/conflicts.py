"""Naming the limits that cannot hold together."""

from dataclasses import fields, replace

import numpy as np

from torchopt_lab.core.loop import Budget
from torchopt_lab.core.result import Status
from torchopt_lab.vaccine.allocation import Effects, Terms, allocate


def count_conflict(terms: Terms) -> tuple[str, ...]:
    """Why the number of sites cannot be met whatever the fairness limits; nothing if it can."""
    if (terms.most == 0).any():
        return ("candidates", "one_site_per_region")
    if terms.sites < len(terms.fewest):
        return ("sites", "one_site_per_region")
    if terms.sites < terms.fewest.sum():
        return ("sites", "fixed", "one_site_per_region")
    return ("sites", "candidates") if terms.sites > terms.most.sum() else ()


def fairness_conflict(terms: Terms, required: np.ndarray, backend: str, budget: Budget) -> tuple[str, ...]:
    """Limits that conflict, none of which can be left out: each is lifted in turn, and stays so if that is no help.

    `required` counts each region's fixed sites.
    """
    nothing = np.zeros((len(terms.shares), 1, len(terms.supply)))
    limits = [field.name for field in fields(terms.fairness)]

    def infeasible(lifted: list[str]) -> bool:
        trial = terms._replace(
            fewest=(required * ("fixed" not in lifted)).clip(min=int("one_site_per_region" not in lifted)),
            most=np.full_like(terms.most, terms.sites) if "candidates" in lifted else terms.most,
            fairness=replace(terms.fairness, **{name: None for name in limits if name in lifted}),
        )
        solved = allocate(trial, Effects(nothing, nothing, nothing[..., 0]), lambda *_: 0.0, backend, budget, 1.0)
        return solved.status == Status.INFEASIBLE

    spare: list[str] = []
    needed = ["sites"]
    for name in ("fixed", "candidates", "one_site_per_region", *limits):
        (spare if infeasible([*spare, name]) else needed).append(name)
    return tuple(needed)
