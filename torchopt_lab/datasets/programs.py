"""The constraints of two standard linear programs."""

import numpy as np


def grid_flow(side: int) -> tuple[np.ndarray, np.ndarray]:
    """`A_eq` and `b_eq` for a path across a square grid, by steps east and south. One equality is redundant."""
    nodes = side * side
    east = [(node, node + 1) for node in range(nodes) if (node + 1) % side]
    tails, heads = np.array(east + [(node, node + side) for node in range(nodes - side)]).T
    identity = np.eye(nodes)
    return identity[:, tails] - identity[:, heads], identity[0] - identity[-1]


def facility_rows(sites: int, customers: int) -> dict[str, np.ndarray]:
    """A `Domain`'s rows for opening sites, then for each customer's share from each. Only open sites may serve."""
    return {
        "A_ub": np.hstack([-np.tile(np.eye(sites), (customers, 1)), np.eye(sites * customers)]),
        "b_ub": np.zeros(sites * customers),
        "A_eq": np.hstack([np.zeros((customers, sites)), np.eye(customers).repeat(sites, 1)]),
        "b_eq": np.ones(customers),
    }
