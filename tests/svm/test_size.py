import pytest
import scipy.sparse
import torch

from torchopt_lab import InputError
from torchopt_lab.core import checks
from torchopt_lab.modules import SVM

ONE, LABELS = torch.ones(()), torch.tensor([0, 1])


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (ONE.expand(10**7, 10**7), ONE.expand(10**7)),
        (torch.eye(2), LABELS.expand(10**12, 2)),
        (scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(2, 10**13)), LABELS),
    ],
    ids=["dense", "batch", "sparse"],
)
def test_data_too_large_for_memory_are_refused(X, y):
    with pytest.raises(InputError, match=r"SVM on .* needs about .* GB"):
        SVM()(X, y)


@pytest.mark.parametrize(("method", "cause"), [("newton", "A Hessian for each"), ("exact", "cuts for each")])
def test_a_batch_whose_working_memory_does_not_fit_is_refused(method, cause, monkeypatch):
    monkeypatch.setattr(checks, "machine_memory", lambda: 2e7)
    with pytest.raises(InputError, match=cause):
        SVM(method=method)(torch.eye(200), LABELS.repeat(100, 100))
