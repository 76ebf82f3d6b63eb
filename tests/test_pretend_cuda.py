"""The pretend device refuses what CUDA would, and counts what it says."""

import numpy as np
import pytest
import torch

from tests.pretend_cuda import WrongDevice, pretend_cuda


class Forgetful(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, incoming):
        return incoming * torch.ones(3)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: x * torch.from_numpy(np.ones(3)),
        lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: (x + 1)[1:].numpy(),
        lambda x: np.asarray(x),
        lambda x: x.long()[None] @ x.long()[:, None],
        lambda x: Forgetful.apply(x.requires_grad_()).sum().backward(),
    ],
)
def test_mistakes_are_caught(mistake):
    with pretend_cuda(), pytest.raises(WrongDevice):
        mistake(torch.ones(3, device="cuda"))


def test_right_code_runs_and_is_counted():
    leaf = torch.arange(3.0, requires_grad=True)
    with pretend_cuda() as device:
        x = leaf.cuda()
        device.reset()
        y = (x * torch.tensor(2.0)).view(3, 1).exp()
        assert y.is_cuda and y.device == torch.device("cuda:0") and not y.cpu().is_cuda
        assert y.sum().item() > 0 and len(y.nonzero()) == 3
        assert (device.operations, device.synchronisations) == (6, 3)
        y.sum().backward()
        assert leaf.grad.is_cpu
    torch.testing.assert_close(leaf.grad, 2 * (2 * leaf).exp())


def test_tf32_and_cholesky_behave_as_on_cuda():
    with pretend_cuda(tf32=True):
        x = torch.full((2, 2), 1 + 2**-12, device="cuda")
        assert (x @ x)[0, 0] == 2 != (x.double() @ x.double())[0, 0]
        factor, info = torch.linalg.cholesky_ex(torch.stack([-x, x * torch.nan]))
        assert factor.isnan().all() and info.tolist() == [1, 0]
