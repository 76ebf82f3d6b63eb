import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient
from torchopt_lab.linalg.small_systems import invert_positive_, pack, solve_positive_, unpack


@given(st.integers(0, 999), st.integers(1, 8), st.integers(1, 5))
def test_batch_last_algebra_matches_numpy_whatever_the_units(seed, size, batch):
    generator = np.random.default_rng(seed)
    roots, units = generator.normal(size=(batch, size, size + 3)), 10.0 ** generator.integers(-6, 7, size)
    plain, rhs = roots @ roots.transpose(0, 2, 1), generator.normal(size=(batch, size))
    matrices = torch.from_numpy(plain * np.outer(units, units)).permute(1, 2, 0).contiguous()
    expected = np.linalg.solve(plain, rhs[..., None])[..., 0]
    torch.testing.assert_close(unpack(pack(matrices), size), matrices)
    solution = solve_positive_(matrices.clone(), torch.tensor(rhs * units).T.contiguous())
    np.testing.assert_allclose(solution.T.numpy() * units, expected, atol=1e-8)
    log_dets = invert_positive_(matrices)
    np.testing.assert_allclose(
        matrices.permute(2, 0, 1).numpy() * np.outer(units, units), np.linalg.inv(plain), atol=1e-8
    )
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(plain)[1] + 2 * np.log(units).sum(), atol=1e-8)
    plain = torch.from_numpy(plain)
    iterated = conjugate_gradient(
        lambda rows: (plain @ rows[..., None])[..., 0],
        torch.tensor(rhs),
        plain.diagonal(0, 1, 2),
        3 * size,
        per_row=True,
    )
    np.testing.assert_allclose(iterated, expected, atol=1e-7)
