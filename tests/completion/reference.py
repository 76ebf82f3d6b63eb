"""Independent answers, by one dense solve for each row."""

import numpy as np
import torch


def holed(seed, n_rows=12, n_cols=7, rank=2, missing=0.3, noise=0.1):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(n_rows, rank)) @ generator.normal(size=(rank, n_cols)) + 1
    matrix += noise * generator.normal(size=matrix.shape)
    return torch.from_numpy(np.where(generator.random(matrix.shape) < missing, np.nan, matrix))


def normal(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def objective(matrix, columns, ridge):
    total = 0
    for row in matrix:
        known = ~row.isnan()
        design, targets = columns[known], row[known]
        factors = torch.linalg.solve(design.T @ design + ridge * torch.eye(columns.shape[1]), design.T @ targets)
        total = total + (targets - design @ factors).square().sum() + ridge * factors.square().sum()
    return total / matrix.numel()


def completed(model, matrix):
    """Each row's posterior mean under the model's columns, from the model's state alone."""
    state = {name: tensor.detach().numpy() for name, tensor in model.state_dict().items()}
    columns = state.get("columns", 0) + (state["features"] @ state["feature_weights"] if "features" in state else 0)
    width, scale, biases = columns.shape[1], state["scale"], columns.shape[1] > model.rank
    precision = state["precision"]
    if "ridge" in state:
        precision = state["ridge"] * np.eye(width) / (scale if model.arguments()["method"] == "als" else 1)
    design, offsets = columns.copy(), np.zeros(len(columns))
    spread = np.zeros((len(columns), width, width))
    if biases:
        design[:, -1], offsets = 1, columns[:, -1]
    weights = np.ones(len(columns))
    if "covariance" in state:
        first, second = np.triu_indices(width)
        spread[:, first, second] = spread[:, second, first] = state["covariance"].T
        weights = state["noise_variance"].mean() / state["noise_variance"]
    only_factors = np.diag([1.0] * model.rank + [0.0] * biases)
    answer = []
    for index, row in enumerate(matrix.numpy()):
        known = np.flatnonzero(~np.isnan(row))
        gram, rhs = precision.copy(), np.zeros(width)
        if "row_prior" in state:
            own = state["row_features"][index] if "row_features" in state else []
            rhs += precision @ (np.r_[1, np.log(np.clip(len(known), *state["count_range"])), own] @ state["row_prior"])
        for j in known:
            target = (row[j] - state["center"]) / scale - offsets[j]
            gram += weights[j] * (np.outer(design[j], design[j]) + only_factors @ spread[j] @ only_factors)
            rhs += weights[j] * (design[j] * target - only_factors @ spread[j][:, -1])
        answer.append(state["center"] + scale * (design @ np.linalg.solve(gram, rhs) + offsets))
    return np.array(answer)
