"""Random programs, and checks on answers that use NumPy alone."""

import numpy as np
import torch


def symmetric(generator, *shape):
    matrices = generator.standard_normal((*shape, shape[-1]))
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def planted(seed, order=4, count=4, rank=2):
    """C, A and b, made around a strictly complementary solution (X, y, S), which is returned too."""
    generator = np.random.default_rng(seed)
    basis, sizes = np.linalg.qr(generator.standard_normal((order, order)))[0], generator.uniform(1, 2, order)
    X, S = ((basis * sizes * own) @ basis.T for own in (np.arange(order) < rank, np.arange(order) >= rank))
    A, y = symmetric(generator, count, order), generator.standard_normal(count)
    A[0] = np.eye(order)
    parts = np.tensordot(y, A, 1) - S, A, np.tensordot(A, X, 2), X, y, S
    tensors = [torch.from_numpy(part) for part in parts]
    return tuple(tensors[:3]), tuple(tensors[3:])


def in_blocks(seed, sizes, count, density=1.0):
    """A program with interior points on both sides, as lists of dense blocks."""
    generator = np.random.default_rng(seed)
    y, C, A, b = generator.standard_normal(count), [], [], np.zeros(count)
    for size in sizes:
        if size < 0:
            rows = generator.standard_normal((count, -size)) * (generator.random((count, -size)) < density)
            inside = np.ones(-size)
        else:
            mask = np.triu(generator.random((count, size, size)) < density)
            rows, inside = symmetric(generator, count, size) * (mask | mask.swapaxes(1, 2)), np.eye(size)
        C.append(torch.from_numpy(np.tensordot(y, rows, 1) - inside * generator.uniform(0.5, 2, abs(size))))
        A.append(torch.from_numpy(rows))
        b += np.tensordot(rows, inside, inside.ndim)
    return C, A, torch.from_numpy(b)


def arrays(blocks):
    return [block.detach().to_dense().numpy() for block in (blocks if isinstance(blocks, list) else [blocks])]


def apply(A, X):
    return sum(np.tensordot(rows, block, block.ndim) for rows, block in zip(arrays(A), arrays(X), strict=True))


def combine(A, y):
    return [np.tensordot(y.detach().numpy(), rows, 1) for rows in arrays(A)]


def inner(left, right):
    return sum(np.vdot(one, other) for one, other in zip(left, right, strict=True))


def lowest(blocks):
    return min(block.min() if block.ndim == 1 else np.linalg.eigvalsh(block)[0] for block in blocks)


def accuracy(C, A, b, solution):
    """The largest of the usual relative errors, cone violations included."""
    X, y, S = solution
    residual = np.linalg.norm(b.numpy() - apply(A, X)) / (1 + np.linalg.norm(b.numpy()))
    C, X, S = arrays(C), arrays(X), arrays(S)
    miss = [total - cost - slack for total, cost, slack in zip(combine(A, y), C, S, strict=True)]
    primal, dual = inner(C, X), float(b @ y)
    gap = max(abs(primal - dual), inner(X, S)) / (1 + abs(primal) + abs(dual))
    return max(residual, inner(miss, miss) ** 0.5 / (1 + inner(C, C) ** 0.5), gap, -lowest(X), -lowest(S))
