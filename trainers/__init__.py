"""The solvers as Lightning modules, and data modules that give each process its own rows.

After `trainer.fit(module, data)`, every module has:

- `result`, the solver's `Result`;
- `held_out`, a dict of its errors on the held-out rows;
- `stored_model()`, the fitted model for `torchopt_lab.save`, or None if the answer is not a model.

The modules' arguments mean what they do in the layers of `torchopt_lab.modules`.
"""

from torchopt_lab.trainers.checkpoints import SolverCheckpoint
from torchopt_lab.trainers.completion import CompletionModule
from torchopt_lab.trainers.cutting import CuttingPlanesModule
from torchopt_lab.trainers.interpretable import InterpretableModule
from torchopt_lab.trainers.knapsack import KnapsackModule
from torchopt_lab.trainers.logistic import SparseLogisticRegressionModule
from torchopt_lab.trainers.ratings import ObservedData, RatingsData
from torchopt_lab.trainers.subset import SparseRegressionModule
from torchopt_lab.trainers.svm import SVMModule
from torchopt_lab.trainers.tables import ClassificationData, RegressionData, ScenarioData, TensorData

__all__ = [
    "ClassificationData",
    "CompletionModule",
    "CuttingPlanesModule",
    "InterpretableModule",
    "KnapsackModule",
    "ObservedData",
    "RatingsData",
    "RegressionData",
    "SVMModule",
    "ScenarioData",
    "SolverCheckpoint",
    "SparseLogisticRegressionModule",
    "SparseRegressionModule",
    "TensorData",
]
