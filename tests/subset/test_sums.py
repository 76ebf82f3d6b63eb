"""The pass over many rows, with and without a centred copy, against two passes in long double."""

import numpy as np
import pytest
import torch

from torchopt_lab import InputError, Status
from torchopt_lab.core.rows import Rows
from torchopt_lab.modules import SparseRegression
from torchopt_lab.subset import sums

# Whether each kind of column can be summed about zero without losing digits.
KINDS = {
    "plain": (True, lambda noise, time: noise),
    "small offset": (True, lambda noise, time: noise + 1.5),
    "zero": (True, lambda noise, time: 0 * noise),
    "slow drift": (True, lambda noise, time: noise + 2 * time),
    "large offset": (False, lambda noise, time: noise + 1e6),
    "late jump": (False, lambda noise, time: noise + 1e6 * (time > 0.3)),
    "constant": (False, lambda noise, time: 0 * noise + 0.1),
}


def table(kind, n_rows, width):
    X, time = np.random.default_rng(0).standard_normal((n_rows, width)), np.linspace(0, 1, n_rows)
    X[:, 1] = KINDS[kind][1](X[:, 1], time)
    return X, X[:, 0] + 5 * time + 1e5


@pytest.mark.parametrize("centered", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_moments_keep_their_digits(kind, dtype, centered, monkeypatch):
    copied, centered_table = [], sums.centered_table
    monkeypatch.setattr(sums, "_CHUNK_NUMBERS", 2**12)
    monkeypatch.setattr(sums, "centered_table", lambda *given: copied.append(True) or centered_table(*given))
    X, y = (torch.tensor(part, dtype=dtype) for part in table(kind, 3501, 18))
    weight, means, gram = sums.summed(Rows([X, y]), 18, centered, None)

    assert bool(copied) == (centered and not KINDS[kind][0])
    exact = np.column_stack([X, 0 * y, y]).astype(np.longdouble)
    centre = exact.mean(0) * centered
    expected = (exact - centre).T @ (exact - centre)
    spread = np.sqrt(expected.diagonal() / weight.item())
    assert weight == 3501 and (abs(means.numpy() - centre) <= 1e-14 * (abs(centre) + spread)).all()
    # A sum of 512 products errs by up to 256 eps. Each chunk's mean is rounded too, which counts where they differ.
    eps = np.finfo(float).eps
    of_means = np.outer(2 * eps * abs(centre), spread + eps * abs(centre))
    allowed = 256 * eps * np.outer(spread, spread) + of_means + of_means.T
    assert (abs(gram.numpy() - expected) <= 3501 * allowed).all()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("level", [0.1, 1 / 3, 7e5 + 0.3])
def test_a_long_constant_column_explains_nothing(level, weighted):
    X, y = table("zero", 300_001, 2)
    result = SparseRegression(2, 0.0).solve(X + np.array([0, level]), y, np.full(len(y), 0.7) if weighted else None)
    assert result.status == Status.OPTIMAL and result.solution.weight[1] == 0


def test_nan_in_a_late_chunk_is_named():
    X, y = table("plain", 300_001, 2)
    X[-1, 1] = np.nan
    with pytest.raises(InputError, match=r"X\[300000, 1\] is nan"):
        SparseRegression(1)(X, y)
