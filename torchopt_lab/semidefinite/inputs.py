"""From a user's C, A and b to checked, flat float64 tensors that still carry their gradients."""

from collections.abc import Iterable, Sequence
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, flat_batch
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.sparse import coo, is_sparse
from torchopt_lab.core.types import MatrixLike
from torchopt_lab.linalg.symmetry import mirror_means, symmetric_part, symmetric_values
from torchopt_lab.semidefinite.cone import Cone, entries_in
from torchopt_lab.semidefinite.problem import Point

_SMALL = 2**15
"""Sparse constraints are made dense when this few numbers hold them, since dense products take fewer calls."""
_FILLED = 4
"""So are those with one entry in four stored: a value and its two indices take nearly as much memory."""
_DENSE_COPIES = 4
"""The copies of a dense input that the memory check allows for."""
_BLOCK_COPIES, _SCHUR_COPIES = 40, 6
"""Likewise the arrays as large as X, and as the Schur complement, that a step holds."""

Matrices: TypeAlias = MatrixLike | Sequence[MatrixLike]
"""One block of C or of A. A's may be a list of its m matrices."""
Blocks: TypeAlias = Matrices | Sequence[Matrices]
"""That, or a list with one for each block."""


class Inputs(NamedTuple):
    cone: Cone
    C: Tensor
    """(batch, 1, width)"""
    A: Tensor
    """(batch or 1, m, width), or the values at `pattern`."""
    b: Tensor
    """(batch, 1, m)"""
    pattern: Tensor | None
    """The constraint and the place of each entry of a sparse A."""
    batch: torch.Size
    dtype: torch.dtype
    listed: bool
    """Whether C came as a list of blocks."""


def check_size(what: str, sizes: Sequence[int], count: int, batch: int = 1) -> None:
    numbers = batch * (_BLOCK_COPIES * sum(map(entries_in, sizes)) + _SCHUR_COPIES * count**2)
    checks.check_memory(
        what, 8 * numbers, "Each block is held dense, as is an m x m matrix: use smaller blocks or fewer constraints."
    )


def read_blocks(blocks: object) -> tuple[int, ...]:
    sizes = list(blocks) if isinstance(blocks, Iterable) else []
    if not sizes or not all(isinstance(size, Integral) and size != 0 for size in sizes):
        raise InputError(f"blocks must list whole numbers other than 0, such as (3, -2), not {blocks!r}.")
    return tuple(map(int, sizes))


def read_inputs(C: Blocks, A: Blocks, b: MatrixLike, blocks: tuple[int, ...] | None) -> Inputs:
    listed = _is_list_of_arrays(C)
    costs, rows, b = _read_tensors(C, A, b, listed)
    if b.ndim == 0 or b.shape[-1] == 0:
        raise InputError(f"b must list at least one right-hand side, but its shape is {tuple(b.shape)}.")
    sizes, count = _sizes(costs, blocks), b.shape[-1]
    own = {"b": (b, 1)}
    for size, (name, cost), (row_name, row) in zip(sizes, costs.items(), rows.items(), strict=True):
        shape = (-size,) if size < 0 else (size, size)
        _check_shape(name, cost, shape)
        if not (row.is_sparse and row.shape == (count, entries_in(size))):
            _check_shape(row_name, row, (count, *shape))
        own |= {name: (cost, len(shape)), row_name: (row, row.ndim if row.is_sparse else len(shape) + 1)}
    batch = batch_shape(**own)
    check_size("This problem", sizes, count, batch.numel())
    cone = Cone(sizes, b.device)
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor, _ in own.values()))
    unbatched = all(row.ndim == own[name][1] for name, row in rows.items())
    if unbatched and any(row.is_sparse for row in rows.values()) and count * cone.width > _SMALL:
        pattern, values = _sparse(cone, rows, count)
    else:
        _check_dense("A dense A for each item", batch.numel() * count * cone.width)
        blocks_of_A = {
            name: row.to_dense().reshape(count, size, size) if row.is_sparse and size > 0 else row.to_dense()
            for size, (name, row) in zip(sizes, rows.items(), strict=True)
        }
        pattern, values = None, _dense(cone, blocks_of_A, torch.Size() if unbatched else batch, 2)
    flat_C = _dense(cone, {name: cost.to_dense() for name, cost in costs.items()}, batch, 1)
    flat_b = flat_batch(b.double(), batch, 1)[:, None]
    return Inputs(cone, flat_C[:, None], values, flat_b, pattern, batch, dtype, listed)


def read_warm_start(start: object, inputs: Inputs) -> Point:
    """A warm start (X, y, S), shaped as a solution is."""
    cone, device = inputs.cone, inputs.C.device
    if not isinstance(start, tuple | list) or len(start) != 3:
        raise InputError("warm_start must be (X, y, S), such as the solution of an earlier result.")

    def read(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
        tensor = checks.real_tensor(f"warm_start.{name}", value, device=device).detach().to(device, torch.float64)
        if tensor.shape not in (shape, inputs.batch + shape):
            raise InputError(
                f"warm_start.{name} must have the shape {shape}, or the batch's, not {tuple(tensor.shape)}."
            )
        return flat_batch(tensor, inputs.batch, len(shape)).flatten(1)

    def matrix(name: str, value: Any) -> Tensor:
        blocks = value if inputs.listed else [value]
        if len(blocks) != len(cone.sizes):
            raise InputError(f"warm_start.{name} must be a list of {len(cone.sizes)} block(s), as C is.")
        shapes = [(-size,) if size < 0 else (size, size) for size in cone.sizes]
        parts = [read(name, block, shape) for block, shape in zip(blocks, shapes, strict=True)]
        return cone.symmetric(cone.pack(torch.cat(parts, 1)))[:, None]

    return Point(matrix("X", start[0]), read("y", start[1], inputs.b.shape[-1:])[:, None], matrix("S", start[2]))


def _read_tensors(C: Any, A: Any, b: Any, listed: bool) -> tuple[dict[str, Tensor], dict[str, Tensor], Tensor]:
    """The blocks of C and of A, under the names that messages give them, and b, all on one device."""
    if listed and not (isinstance(A, list | tuple) and len(A) == len(C)):
        raise InputError(f"C is a list of {len(C)} block(s), so A must be a list of as many, one for each block.")
    labels = [f"[{index}]" for index in range(len(C))] if listed else [""]
    C, A = (C, A) if listed else ([C], [A])
    device = next((part.device for part in (*C, b) if isinstance(part, Tensor)), None)
    costs = {f"C{at}": _read(f"C{at}", block, device) for at, block in zip(labels, C, strict=True)}
    rows = {f"A{at}": _read(f"A{at}", block, device) for at, block in zip(labels, A, strict=True)}
    b = _read_dense("b", b, device)
    checks.same_device(**costs, **rows, b=b)
    return costs, rows, b


def _is_list_of_arrays(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(getattr(part, "ndim", 0) for part in value)


def _read(name: str, value: Any, device: torch.device | None) -> Tensor:
    """A dense tensor or a coalesced sparse one. A list of matrices is stacked."""
    if _is_list_of_arrays(value):
        parts = [_read(f"{name}[{index}]", part, device) for index, part in enumerate(value)]
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"The matrices in {name} differ in shape. For several blocks, make C a list too.")
        sparse = any(part.is_sparse for part in parts)
        value = torch.stack([part.to_sparse() if sparse else part for part in parts])
    if not is_sparse(value):
        return _read_dense(name, value, device)
    if not isinstance(value, Tensor):
        return checks.sparse_matrix(name, value).to(device or "cpu")
    if value.dense_dim():
        return checks.real_tensor(name, value.to_dense())
    entries = (value if value.is_sparse else value.to_sparse_coo()).coalesce()
    return entries.to(checks.real_tensor(f"{name}'s stored values", entries.values()).dtype)


def _read_dense(name: str, value: Any, device: torch.device | None) -> Tensor:
    tensor = checks.as_tensor(name, value, device)
    _check_dense(f"{name}, of shape {tuple(tensor.shape)},", tensor.numel())
    return checks.real_tensor(name, tensor)


def _check_dense(what: str, numbers: int) -> None:
    checks.check_memory(what, 8 * _DENSE_COPIES * numbers, "Pass a sparse A, or solve fewer or smaller problems.")


def _sizes(costs: dict[str, Tensor], blocks: tuple[int, ...] | None) -> tuple[int, ...]:
    if blocks is not None:
        if len(blocks) != len(costs):
            raise InputError(f"blocks lists {len(blocks)} size(s), but C has {len(costs)} block(s).")
        return blocks
    for name, cost in costs.items():
        if cost.ndim == 0 or cost.shape[-1] == 0:
            raise InputError(f"{name} must be a square matrix or a vector, but its shape is {tuple(cost.shape)}.")
    return tuple(-cost.shape[0] if cost.ndim == 1 else cost.shape[-1] for cost in costs.values())


def _check_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    if (tensor.shape if tensor.is_sparse else tensor.shape[-len(shape) :]) != shape:
        wanted = ", ".join(map(str, shape if tensor.is_sparse else ("...", *shape)))
        raise InputError(
            f"{name} must have the shape ({wanted}), not {tuple(tensor.shape)}. C is square, and A holds one matrix "
            "like it for each entry of b. A batch of diagonal blocks needs SDP(blocks=...)."
        )


def _dense(cone: Cone, blocks: dict[str, Tensor], batch: torch.Size, own: int) -> Tensor:
    """The blocks of C (`own` is 1) or of A (2) as flat, exactly symmetric vectors."""
    sized = list(zip(cone.sizes, blocks.items(), strict=True))

    def pack(parts: Iterable[Tensor]) -> Tensor:
        flattened = (part.flatten(-2) if size > 0 else part for part, size in zip(parts, cone.sizes, strict=True))
        return cone.pack(torch.cat([flat_batch(part, batch, own) for part in flattened], -1).double())

    # All blocks are tried at once, and only gone through one by one if some are not exactly symmetric.
    flat = pack(blocks.values())
    symmetric = cone.symmetric(flat)
    if torch.equal(flat, symmetric):
        return symmetric
    return pack(symmetric_part(name, block) if size > 0 else block for size, (name, block) in sized)


def _sparse(cone: Cone, rows: dict[str, Tensor], count: int) -> tuple[Tensor | None, Tensor]:
    """The pattern and the values of A; or no pattern and all of A, if it turns out to be mostly filled."""
    stored = {name: _stored(row, size) for size, (name, row) in zip(cone.sizes, rows.items(), strict=True)}
    keys, mirrors = [], []
    own_places = cone.places.split([entries_in(size) for size in cone.sizes])
    for size, block, places in zip(cone.sizes, stored.values(), own_places, strict=True):
        constraint, *at = block.indices()
        places = places.view(size, size) if size > 0 else places
        base = constraint * cone.width
        keys.append(base + places[tuple(at)])
        mirrors.append(base + places[tuple(at[::-1])])
    given = torch.cat([block.values() for block in stored.values()])
    union, values, _ = mirror_means(torch.cat(keys), torch.cat(mirrors), given)
    if len(union) != len(given) or not torch.equal(values[torch.searchsorted(union, torch.cat(keys))], given.double()):
        # Not exactly symmetric: this raises, naming the entry, if more than rounding is to blame.
        for name, block in stored.items():
            if block.ndim == 3:
                symmetric_values(name, block)
    if count * cone.width <= _FILLED * len(values):
        return None, values.new_zeros(count * cone.width).index_copy(0, union, values).view(1, count, cone.width)
    return torch.stack([union // cone.width, union % cone.width]), values


def _stored(row: Tensor, size: int) -> Tensor:
    """One block of A as a sparse (m, q, q) tensor, or (m, q) if it is diagonal."""
    if not row.is_sparse:
        # A zero that is being learned needs its gradient too.
        indices = (torch.ones_like(row) if row.requires_grad else row).nonzero().T
        return coo(indices, row[tuple(indices)], row.shape)
    if size < 0 or row.ndim == 3:
        return row
    constraint, place = row.indices()
    return coo(torch.stack([constraint, place // size, place % size]), row.values(), (len(row), size, size))
