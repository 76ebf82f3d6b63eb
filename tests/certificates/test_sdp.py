"""Programs made around a known optimum, in uneven units, with dependent constraints and degenerate ranks."""

import numpy as np
import torch

from tests.certificates.hostile import exactly, hostile_matrix, in_some_precision
from torchopt_lab import Status
from torchopt_lab.modules import SDP


def program(generator):
    """C, A and b, then an optimal X and y. A diagonal block comes last, and a trace bounds X."""
    order, extra, count = generator.integers(2, 5), generator.integers(0, 3), generator.integers(2, 7)
    size = order + extra
    pattern = np.eye(size, dtype=bool)
    pattern[:order, :order] = True
    A = hostile_matrix(generator, size * size, count).T.reshape(count, size, size) * pattern
    A = np.concatenate([np.eye(size)[None], A + A.swapaxes(1, 2)])
    basis = np.eye(size)
    basis[:order, :order] = np.linalg.qr(generator.standard_normal((order, order)))[0]
    side = generator.permutation(np.r_[0, 1, generator.choice(3, size - 2, p=[0.6, 0.3, 0.1])])
    X, S = (basis * 10 ** generator.uniform(-2, 0, size) * (side == own) @ basis.T for own in (0, 1))
    y = generator.standard_normal(count + 1) / np.linalg.norm(A, axis=(1, 2)).clip(1e-30)
    primal, dual = 10 ** generator.uniform(-6, 6, 2)
    C = (np.tensordot(y, A, 1) - S) * dual
    return order, (C + C.T) / 2, A, np.tensordot(A, X, 2) * primal, X * primal


def in_blocks(matrices, order):
    rest = matrices.diagonal(dim1=-2, dim2=-1)[..., order:]
    return [matrices[..., :order, :order], *([rest] if rest.numel() else [])]


def joined(blocks):
    return exactly(torch.block_diag(*(block if block.ndim == 2 else block.diag() for block in blocks)))


def size_of(values):
    return np.sqrt(np.square(values).sum())


def test_sdp(seed):
    generator = np.random.default_rng(seed)
    order, *data, optimal = program(generator)
    C, A, b = in_some_precision(seed, *data)
    way = generator.choice(4, p=[0.62, 0.2, 0.15, 0.03])
    start = None
    if way == 1:
        start = SDP().solve(in_blocks(-C, order), in_blocks(A, order), b).solution
    layer = (
        SDP(method="barrier", max_iter=400) if way == 3 else SDP(max_iter=generator.integers(1, 9) if way == 2 else 200)
    )
    result = layer.solve(in_blocks(C, order), in_blocks(A, order), b, warm_start=start)
    eps, tol = torch.finfo(C.dtype).eps, 1e-5 if way == 3 else 1e-8 if C.dtype == torch.float64 else 1e-6
    X, y, S = joined(result.solution.X), exactly(result.solution.y), joined(result.solution.S)
    C, A, b = map(exactly, (C, A, b))
    image, total, terms = np.tensordot(A, X, 2), np.tensordot(y, A, 1), np.tensordot(np.abs(y), np.abs(A), 1)
    for matrix in (X, S):
        assert np.linalg.eigvalsh(matrix.astype(float))[0] >= -8 * eps * size_of(matrix)
    assert result.status in (Status.OPTIMAL, Status.LIMIT)

    achieved, known = (C * X).sum(), (C * optimal).sum()
    assert abs(result.objective.item() - achieved) <= 8 * eps * np.abs(C * X).sum()
    # The known X misses the rounded b, and that counts in proportion to y.
    missed = np.abs(y) @ np.abs(np.tensordot(A, optimal, 2) - b) + 1e-11 * (terms * np.abs(optimal)).sum()
    if result.status == Status.LIMIT:
        assert result.bound.item() >= known - missed
        return
    assert size_of(image - b) <= tol * (1 + size_of(b)) + 8 * eps * size_of(np.tensordot(np.abs(A), np.abs(X), 2))
    assert size_of(total - C - S) <= tol * (1 + size_of(C)) + 8 * eps * size_of(terms + np.abs(S))
    assert min(achieved, result.bound.item()) >= known - missed - 10 * tol * size_of(C) * np.trace(optimal)
