"""The linear support vector machine. Its layers are `SVM` and `MulticlassSVM`, in `torchopt_lab.modules`."""

from torchopt_lab.svm.multiclass import MulticlassResult
from torchopt_lab.svm.schemes import OneVsOne, OneVsRest
from torchopt_lab.svm.solve import SVMResult

__all__ = ["MulticlassResult", "OneVsOne", "OneVsRest", "SVMResult"]
