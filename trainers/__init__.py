"""The solvers as Lightning modules, and data modules that give each process its own rows."""

from torchopt_lab.trainers.checkpoints import SolverCheckpoint
from torchopt_lab.trainers.completion import CompletionModule, InterpretableModule
from torchopt_lab.trainers.cutting import CuttingPlanesModule, KnapsackModule
from torchopt_lab.trainers.linear import SparseRegressionModule, SVMModule
from torchopt_lab.trainers.ratings import ObservedData, RatingsData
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
    "SparseRegressionModule",
    "TensorData",
]
