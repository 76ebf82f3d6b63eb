import torch

from tests.contract.case import Case, Units, learnable
from tests.cutting.problems import regression
from torchopt_lab.cutting import Domain
from torchopt_lab.modules import CuttingPlanes


def squares(z, theta, X, y):
    return (X @ theta + z - y).square()


class Ridge(torch.nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.weight = learnable(weight)

    def forward(self, z, theta):
        return self.weight * theta.square().sum()


def everything(layer, X, y):
    result = layer.solve(X, y)
    return result.objective, *result.solution


def each_intercept(layer, X, y):
    def fit(z):
        gram = X.T @ X + len(X) * layer.regularizer.weight * torch.eye(2, dtype=X.dtype)
        theta = torch.linalg.solve(gram, X.T @ (y - z))
        return squares(z, theta, X, y).mean() + layer.regularizer(z, theta), z, theta

    return min(map(fit, X.new_tensor([[0], [1]])), key=lambda answer: answer[0])


def build(unit=1.0):
    domain = Domain(1, 2, continuous_bounds=(-9 / unit, 9 / unit))
    return CuttingPlanes(squares, domain, regularizer=Ridge(0.3 * unit**2), data_ndim=(2, 1))


CASES = [
    Case(
        name="CuttingPlanes",
        build=build,
        inputs=lambda seed: regression(seed + 1, 3, 2),
        reference=each_intercept,
        call=everything,
        units=Units((1, 0), (0, 0, -1), build),
    )
]
