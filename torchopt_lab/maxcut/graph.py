"""From a weighted graph to the matrix of its cut problem."""

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.sparse import coo
from torchopt_lab.core.types import TensorLike


def cut_matrix(edges: TensorLike, weights: TensorLike, vertices: int) -> Tensor:
    """A quarter of the Laplacian, as a sparse tensor C, so that signs s cut the weight s'Cs.

    `edges` is (2, E) and lists each edge once, by vertices from 0. Parallel edges add up, and loops count for
    nothing. C is differentiable in `weights` (E).

    >>> cut_matrix([[0], [1]], [4.0], 2).to_dense()
    tensor([[ 1., -1.],
            [-1.,  1.]])
    """
    vertices = checks.whole_number("vertices", vertices, 1, 2**31 - 1)
    weights = checks.real_tensor("weights", weights, ndim=1, device=getattr(edges, "device", None))
    edges = checks.index_tensor("edges", edges, vertices, weights.device).long()
    checks.same_device(edges=edges, weights=weights)
    if edges.shape != (2, len(weights)):
        raise InputError(f"edges must be (2, {len(weights)}), a column for each weight, not {tuple(edges.shape)}.")
    quarter = weights * (edges[0] != edges[1]) / 4
    indices = torch.cat([edges, edges.flip(0), edges[[0, 0]], edges[[1, 1]]], 1)
    # Summed here, since the gradient of a sparse tensor's own coalescing passes through a dense one.
    keys, place = (indices[0] * vertices + indices[1]).unique(return_inverse=True)
    values = quarter.new_zeros(len(keys)).index_add(0, place, torch.cat([-quarter, -quarter, quarter, quarter]))
    return coo(torch.stack([keys // vertices, keys % vertices]), values, (vertices, vertices))
