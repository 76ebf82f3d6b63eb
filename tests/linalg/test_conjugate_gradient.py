import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt_lab.linalg.conjugate_gradient import conjugate_gradient_within


@given(st.integers(0, 999), st.integers(1, 30))
def test_each_item_is_solved_to_the_tolerance_or_says_how_far_it_came(seed, size):
    generator = np.random.default_rng(seed)
    roots, rhs = (
        torch.tensor(generator.normal(size=(3, size, 2 * size))),
        torch.tensor(generator.normal(size=(3, size, 2))),
    )
    matrices, ones = roots @ roots.mT, torch.ones_like(rhs)
    rhs[1], matrices[2] = 0, 0
    solution, residuals = conjugate_gradient_within(matrices.matmul, rhs, ones, 1e-11, 500)
    torch.testing.assert_close(solution[:2], torch.linalg.solve(matrices[:2], rhs[:2]))
    assert residuals[0] <= 1e-11 and residuals[1:].tolist() == [0, 1]
