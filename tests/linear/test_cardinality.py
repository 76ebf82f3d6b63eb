import torch

from torchopt_lab import Status
from torchopt_lab.cutting import Domain
from torchopt_lab.modules import LinearProgram


def test_only_the_users_variables_go_in_and_come_out():
    layer = LinearProgram(Domain(1, 4, continuous_bounds=(-1, 2), cardinality=2), maximize=True)
    rewards = torch.tensor([[0.5, 1.0, -5.0, 3.0, 2.0], [-1.0, 1.0, 1.1, 0.0, 0.2]], requires_grad=True)
    for start in (None, torch.zeros(5)):
        result = layer.solve(rewards, warm_start=start)
        assert (result.status == Status.OPTIMAL).all()
        assert result.solution.tolist() == [[1, 0, -1, 2, 0], [0, 2, 2, 0, 0]]
    assert torch.equal(torch.autograd.grad(result.objective.sum(), rewards)[0], result.solution)
