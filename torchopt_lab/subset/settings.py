"""The checked arguments of a best-subset layer, less the ridge, which may be learned, and the limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.types import TensorLike
from torchopt_lab.cutting.outer_approximation import Method
from torchopt_lab.mip.backend import BackendFactory
from torchopt_lab.subset.groups import read_labels
from torchopt_lab.subset.rules import Columns, Rules

METHODS = {"tree": "exact", "swaps": "exact", "strong": "hybrid", "exact": "exact", "stochastic": "stochastic"}
"""Each method's name in the cutting-plane engine. The first two use the engine only to meet linear constraints."""


@dataclass
class Settings:
    k: int
    fit_intercept: bool = True
    method: str = "tree"
    include: Columns = ()
    exclude: Columns = ()
    sample_size: int | None = None
    backend: str | BackendFactory = "cbc"
    seed: int = 0
    linear: Mapping[str, TensorLike | None] = field(default_factory=dict)
    """`A_ub`, `b_ub`, `A_eq` and `b_eq`."""
    groups: TensorLike | None = None
    shared_support: bool = False

    def __post_init__(self) -> None:
        self.k, self.fit_intercept = checks.whole_number("k", self.k, 0), bool(self.fit_intercept)
        checks.one_of("method", self.method, METHODS)
        if self.sample_size is not None and self.method != "stochastic":
            raise InputError(f"sample_size belongs to method='stochastic'; {self.method!r} uses all the rows.")
        self.groups = None if self.groups is None else read_labels(self.groups)
        self.engine = Method(METHODS[self.method], self.sample_size, self.backend, self.seed)

    def rules(self, width: int, device: torch.device, k: int | None = None) -> Rules:
        return Rules.of(
            self.k if k is None else k, width, device, self.include, self.exclude, self.groups, **self.linear
        )

    def path_rules(self, width: int, device: torch.device) -> list[Rules]:
        """From the groups forced in, up to k."""
        return [self.rules(width, device, k) for k in range(len(self.rules(width, device).forced), self.k + 1)]
