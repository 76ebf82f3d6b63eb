import pytest
import torch

from tests.pretend_cuda import as_on_cuda


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("seeds")))


@pytest.fixture(autouse=True)
def cuda_cholesky(request, monkeypatch):
    """Half of the seeds meet CUDA's way of failing."""
    if "seed" in request.fixturenames and request.getfixturevalue("seed") // 3 % 2:
        factor = torch.linalg.cholesky_ex

        def as_cuda_does(matrices, **options):
            found = factor(matrices, **options)
            return found if matrices.requires_grad else as_on_cuda(matrices, found)

        monkeypatch.setattr(torch.linalg, "cholesky_ex", as_cuda_does)
