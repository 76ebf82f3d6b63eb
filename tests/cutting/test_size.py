import pytest
import torch

from torchopt_lab import InputError
from torchopt_lab.cutting import Domain
from torchopt_lab.modules import CuttingPlanes


@pytest.mark.parametrize("counts", [(10**13, 0), (1, 10**6)])
def test_a_domain_too_large_for_memory_is_refused(counts):
    with pytest.raises(InputError, match=r"variables needs about .* GB"):
        CuttingPlanes(lambda z, theta, y: y, Domain(*counts))


@pytest.mark.parametrize("shape", [(10**14,), (10**11, 1)])
def test_data_too_large_for_memory_are_refused(shape):
    layer = CuttingPlanes(lambda z, theta, y: (y - z) ** 2, Domain(1), data_ndim=(1,))
    with pytest.raises(InputError, match=r"needs about .* GB"):
        layer(torch.ones(()).expand(shape))
