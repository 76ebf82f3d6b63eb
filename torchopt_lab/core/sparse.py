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


def take_rows(matrix: Tensor, index: Tensor) -> Tensor:
    """Some rows, in increasing order, of a matrix that is dense, COO or CSR. It keeps its layout."""
    if matrix.is_sparse:
        rows, cols = matrix.indices()
        kept = torch.isin(rows, index)
        places = torch.stack([torch.searchsorted(index, rows[kept]), cols[kept]])
        return coo(places, matrix.values()[kept], (len(index), matrix.shape[1]))
    if not is_sparse(matrix):
        return matrix.index_select(0, index)
    firsts = matrix.crow_indices()[index]
    lengths = matrix.crow_indices()[index + 1] - firsts
    starts = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    entries = (firsts - starts[:-1]).repeat_interleave(lengths)
    entries += torch.arange(len(entries), device=index.device)
    parts = matrix.col_indices()[entries], matrix.values()[entries]
    return csr_from_starts(starts.to(firsts.dtype), *parts, (len(index), matrix.shape[1]))


def times(matrix: Tensor, dense: Tensor) -> Tensor:
    """`matrix @ dense` for a CSR matrix, without the zeroing and copying that the operator adds."""
    out = dense.new_empty(matrix.shape[0], dense.shape[1])
    return torch.addmm(out, matrix, dense, beta=0, out=out)


def is_sparse(value: object) -> bool:
    """Whether it is a sparse torch tensor or a SciPy matrix."""
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocoo")
