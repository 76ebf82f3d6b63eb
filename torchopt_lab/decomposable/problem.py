"""The batch of problems that one call's parameters describe."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchopt_lab.core import checks
from torchopt_lab.core.batch import batch_shape, penalty_dims
from torchopt_lab.core.types import TensorLike
from torchopt_lab.decomposable.layout import Layout
from torchopt_lab.decomposable.oracle import Oracle
from torchopt_lab.decomposable.terms import Terms, read_parameters


class Batch:
    def __init__(
        self,
        groups: Sequence[Terms],
        layout: Layout,
        box: Tensor,
        given: Sequence[TensorLike | float],
        ridge: float | Tensor = 0.0,
    ) -> None:
        self._groups, self._layout, self._box = groups, layout, box.double().cpu().numpy()
        parameters, shape = read_parameters(groups, given, box.device)
        self.shape = batch_shape(parameters=(box.new_empty(()).expand(shape), 0), **penalty_dims(ridge=ridge))
        self._parameters = [own.expand(*self.shape, *own.shape[len(shape) :]) for own in parameters]
        # Every item's cuts are kept for the backward pass, and the item being solved needs as much again.
        size = (self.shape.numel() + 1) * layout.problem_bytes
        checks.check_memory("Keeping the cuts", size, "Solve fewer problems at a time, or use fewer terms.")
        self.device = self._parameters[0].device if given else box.device
        self.dtype = reduce(torch.promote_types, [tensor.dtype for tensor in self._parameters] or [torch.float64])
        self.items, self.size = list(np.ndindex(*self.shape)), layout.size

    def parameters(self, index: int) -> list[Tensor]:
        return [tensor[self.items[index]].double() for tensor in self._parameters]

    def oracle(self, index: int, ridge: float) -> Oracle:
        # Copies, since autograd cannot use tensors that were made in inference mode.
        parameters = [tensor.detach().clone() for tensor in self.parameters(index)]
        return Oracle(self._groups, self._layout, self._box, ridge, parameters, self.device)
