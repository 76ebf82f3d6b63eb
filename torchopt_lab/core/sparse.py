"""Sparse matrices from entries that are already known to be in range."""

import warnings

import torch
from torch import Tensor


def coo(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Coalesced: sorted, with repeated entries summed."""
    return torch.sparse_coo_tensor(indices, values, shape, device=values.device, check_invariants=False).coalesce()


def csr(rows: Tensor, cols: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """The layout that multiplies fastest. `rows` must be sorted."""
    starts = torch.searchsorted(rows.contiguous(), torch.arange(shape[0] + 1, device=rows.device))
    # The CPU kernels would otherwise narrow the indices again in every product.
    index = torch.int32 if max(*shape, len(values)) < 2**31 else torch.int64
    return csr_from_starts(starts.to(index), cols.to(index), values.contiguous(), shape)


def csr_from_starts(starts: Tensor, cols: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(starts, cols, values, shape, device=values.device, check_invariants=False)


def times(matrix: Tensor, dense: Tensor) -> Tensor:
    """`matrix @ dense` for a CSR matrix, without the zeroing and copying that the operator adds."""
    out = dense.new_empty(matrix.shape[0], dense.shape[1])
    return torch.addmm(out, matrix, dense, beta=0, out=out)


def is_sparse(value: object) -> bool:
    """Whether it is a sparse torch tensor or a SciPy matrix."""
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocoo")
