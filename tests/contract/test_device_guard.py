import pytest
import torch

from tests.contract.device_guard import WrongDevice, device_guard, guarded_backward


class CarelessBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, matrix):
        return matrix.clone()

    @staticmethod
    def backward(ctx, incoming):
        return torch.eye(2) @ incoming


def test_guard_catches_a_careless_forward():
    matrix = torch.ones(2, 2)
    with pytest.raises(WrongDevice), device_guard():
        torch.linalg.solve(torch.eye(2), matrix)


def test_guard_catches_a_careless_backward():
    loss = CarelessBackward.apply(torch.ones(2, 2, requires_grad=True)).sum()
    with pytest.raises(WrongDevice), device_guard():
        guarded_backward(loss)
