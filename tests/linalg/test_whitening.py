import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.ellipsoid.problems import normal
from torchopt_lab.linalg.sketch import sketched_scores
from torchopt_lab.linalg.whitening import whiten


@given(st.integers(0, 999), st.integers(1, 6), st.integers(0, 9), st.booleans())
def test_leverage_is_that_of_a_qr_at_any_conditioning(seed, size, decades, lifted):
    X = normal(seed, 40, size)
    mixing = torch.logspace(0, -decades, size, dtype=torch.float64)[:, None] * torch.linalg.qr(normal(1, size, size)).Q
    expected = torch.linalg.qr(torch.cat([X, X[:, :1] ** 0], 1) if lifted else X).Q.square().sum(1)
    found = whiten("X", (X @ mixing)[None], lifted=lifted).squared_lengths()[0]
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-11 + 1e-14 * 10**decades)


def test_sketched_scores_are_within_a_half():
    rows = whiten("X", (normal(0, 3000, 8) / normal(1, 3000, 1))[None])
    ratio = sketched_scores(rows, np.random.default_rng(0)) / rows.squared_lengths()
    assert 0.01 < (ratio - 1).abs().max() < 0.5
