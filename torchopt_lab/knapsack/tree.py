"""Depth-first branch and bound for one knapsack, compiled.

Counting only some scenarios' overloads, and those even where they are negative, gives a cut: a linear function above
the value. So is any mean of cuts. Each node inherits one, and mixes in the cuts at a few trial points. The best choice
under the mixture gives the node's bound, however far that is from the optimum of the relaxation.
"""

from typing import NamedTuple

import numpy as np

from torchopt_lab.core.compiled import Kernel, inner

Array = np.ndarray
FREE = -1
BEST, DROPPED = 0, 1
"""The places in `Tree.values` of the best choice's value, and of the highest bound of a part that was dropped."""
_FEWEST_CUTS, _MOST_CUTS, _ROOT_CUTS = 2, 8, 32
"""At a node. More would cost more than the nodes that they save."""


class Problem(NamedTuple):
    rewards: Array
    weights: Array
    """(items, scenarios)"""
    capacity: float
    price: float
    """The penalty, over the number of scenarios."""
    tol: float
    negligible: float


class Tree(NamedTuple):
    """The stack of open nodes, the best choice, and room to work in."""

    fixed: Array
    """(nodes, items): 0, 1 or FREE."""
    cuts: Array
    """(nodes, items + 1): the slopes of the free items, and last the cut's value when none of them is taken."""
    bounds: Array
    choice: Array
    values: Array
    free: Array
    trial: Array
    new_cut: Array
    base: Array
    """The loads of the items that are fixed."""
    loads: Array


@inner
def _add(loads: Array, factor: float, weights: Array) -> None:
    for scenario in range(len(loads)):
        loads[scenario] += factor * weights[scenario]


@inner
def _penalty(problem: Problem, loads: Array) -> float:
    total = 0.0
    for scenario in range(len(loads)):
        total += max(loads[scenario] - problem.capacity, 0.0)
    return problem.price * total


@inner
def _enough(problem: Problem, tree: Tree) -> float:
    """A part whose bound is no higher than this need not be searched."""
    return tree.values[BEST] + problem.tol * max(abs(tree.values[BEST]), problem.negligible)


@inner
def _try(problem: Problem, tree: Tree, fixed: Array, free: Array, earned: float) -> float:
    """The value of the trial point, whose loads it leaves. Without its one fraction the point is a choice."""
    loads, trial, split = tree.loads, tree.trial, -1
    for scenario in range(len(loads)):
        loads[scenario] = tree.base[scenario]
    for item in free:
        if trial[item] == 1:
            earned += problem.rewards[item]
            _add(loads, 1.0, problem.weights[item])
        elif trial[item] > 0:
            split = item
    value = earned - _penalty(problem, loads)
    if value > tree.values[BEST]:
        tree.values[BEST] = value
        for item in range(len(fixed)):
            tree.choice[item] = fixed[item] == 1 or (fixed[item] == FREE and trial[item] == 1)
    if split < 0:
        return value
    _add(loads, trial[split], problem.weights[split])
    return earned + trial[split] * problem.rewards[split] - _penalty(problem, loads)


@inner
def _cut(problem: Problem, tree: Tree, free: Array, earned: float) -> None:
    """The cut of the scenarios that the trial point overloads."""
    counted, total = tree.loads, 0.0
    for scenario in range(len(counted)):
        counted[scenario] = 1.0 if counted[scenario] > problem.capacity else 0.0
        total += counted[scenario] * (tree.base[scenario] - problem.capacity)
    tree.new_cut[-1] = earned - problem.price * total
    for item in free:
        weights, total = problem.weights[item], 0.0
        for scenario in range(len(counted)):
            total += counted[scenario] * weights[scenario]
        tree.new_cut[item] = problem.rewards[item] - problem.price * total


@inner
def _mix(cut: Array, new: Array, free: Array, trial: Array) -> float:
    """Moves `cut` towards `new` while its bound falls, and returns that. `trial` becomes the best point under both."""
    slope, share = new[-1] - cut[-1], 0.0
    for item in free:
        trial[item] = 1.0 if cut[item] > 0 else 0.0
        slope += trial[item] * (new[item] - cut[item])
    while slope < 0:
        # The bound bends wherever an item's slope changes sign.
        share, turning = 1.0, -1
        for item in free:
            if (new[item] > 0) != (trial[item] == 1) and cut[item] / (cut[item] - new[item]) <= share:
                share, turning = cut[item] / (cut[item] - new[item]), item
        if turning < 0:
            break
        bend = abs(new[turning] - cut[turning])
        moved = min(-slope / bend, 1.0)
        trial[turning] = 1 - moved if trial[turning] == 1 else moved
        slope += bend
    bound = cut[-1] = (1 - share) * cut[-1] + share * new[-1]
    for item in free:
        cut[item] = (1 - share) * cut[item] + share * new[item]
        bound += max(cut[item], 0.0)
    return bound


@inner
def _dominates(problem: Problem, first: int, second: int) -> bool:
    """Whether the first item earns no less and never weighs more. Of equal rewards the earlier counts as more."""
    rewards, weights = problem.rewards, problem.weights
    if rewards[first] < rewards[second] or (rewards[first] == rewards[second] and first > second):
        return False
    scenario = 0
    while scenario < weights.shape[1] and weights[first, scenario] <= weights[second, scenario]:
        scenario += 1
    return scenario == weights.shape[1]


@inner
def _fix(fixed: Array, cut: Array, item: int, taken: bool) -> None:
    fixed[item] = taken
    if taken:
        cut[-1] += cut[item]


@inner
def _expand(problem: Problem, tree: Tree, node: int) -> int:
    """Bounds the top node, and returns how many take its place: none, itself with more items fixed, or two."""
    fixed, cut, count, earned = tree.fixed[node], tree.cuts[node], 0, 0.0
    for scenario in range(len(tree.base)):
        tree.base[scenario] = 0.0
    for item in range(len(fixed)):
        if fixed[item] == FREE:
            tree.free[count], tree.trial[item] = item, 1.0 if cut[item] > 0 else 0.0
            count += 1
        elif fixed[item] == 1:
            earned += problem.rewards[item]
            _add(tree.base, 1.0, problem.weights[item])
    free, bound, is_root = tree.free[:count], np.inf, count == len(fixed)
    for done in range(_ROOT_CUTS if is_root else _MOST_CUTS):
        value = _try(problem, tree, fixed, free, earned)
        if count == 0:
            return 0
        # No bound can be below the value of a fractional point.
        if value > _enough(problem, tree) and done >= _FEWEST_CUTS and not is_root:
            break
        _cut(problem, tree, free, earned)
        bound = _mix(cut, tree.new_cut, free, tree.trial)
        if bound <= _enough(problem, tree):
            tree.values[DROPPED] = max(tree.values[DROPPED], bound)
            return 0
    tree.bounds[node], pivot = min(tree.bounds[node], bound), -1
    for item in free:
        if bound - abs(cut[item]) <= _enough(problem, tree):
            tree.values[DROPPED] = max(tree.values[DROPPED], bound - abs(cut[item]))
            _fix(fixed, cut, item, cut[item] > 0)
        elif pivot < 0 or abs(cut[item]) < abs(cut[pivot]):
            pivot = item
    if pivot < 0:
        return 1
    tree.bounds[node + 1], tree.cuts[node + 1, -1] = tree.bounds[node], cut[-1]
    for item in range(len(fixed)):
        tree.fixed[node + 1, item], tree.cuts[node + 1, item] = fixed[item], cut[item]
    leaning = tree.trial[pivot] > 0.5
    for child, taken in ((node, not leaning), (node + 1, leaning)):
        # Some best choice never prefers an item to one that dominates it. This spares trying equal items in turn.
        for item in free:
            first, second = (item, pivot) if taken else (pivot, item)
            if tree.fixed[child, item] == FREE and _dominates(problem, first, second):
                _fix(tree.fixed[child], tree.cuts[child], item, taken)
    return 2


@Kernel
def search(problem: Problem, tree: Tree, waiting: int, nodes: int) -> int:
    """Takes at most so many `nodes` from a stack of `waiting`, and returns its new height."""
    while waiting and nodes:
        waiting, nodes = waiting - 1, nodes - 1
        if tree.bounds[waiting] <= _enough(problem, tree):
            tree.values[DROPPED] = max(tree.values[DROPPED], tree.bounds[waiting])
        else:
            waiting += _expand(problem, tree, waiting)
    return waiting
