"""The tensors that a `MatrixCompletion` stores: before a fit, after one, and put to work on given rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchopt_lab.completion.implicit_rows import ImplicitModel
from torchopt_lab.completion.model import ColumnModel
from torchopt_lab.completion.observed import Observed
from torchopt_lab.completion.problem import PARAMETER_STREAM, Fit
from torchopt_lab.completion.regression import COUNT_INPUTS
from torchopt_lab.completion.rows import FoldedRows
from torchopt_lab.core import checks, randomness
from torchopt_lab.core.autograd import product
from torchopt_lab.core.nested import map_tensors
from torchopt_lab.core.precision import working_dtype
from torchopt_lab.core.state import checkpointed

TRAINABLE = ("columns", "feature_weights", "row_prior")
"""These are `nn.Parameter`s of the module, and the other fields its buffers."""


@checkpointed()
class Parameters(NamedTuple):
    """Named as in the module's `state_dict`. The column vectors are `columns + features @ feature_weights`.

    Either term may be absent. `ColumnModel` describes the fields from `center` on.
    """

    columns: Tensor | None
    feature_weights: Tensor | None
    row_prior: Tensor | None
    center: Tensor
    scale: Tensor
    precision: Tensor
    empty_row: Tensor
    count_range: Tensor
    covariance: Tensor | None
    noise_variance: Tensor | None
    noise_freedom: Tensor | None

    @classmethod
    def of(cls, module: nn.Module) -> "Parameters":
        """The module's own tensors, so that gradients reach them."""
        return cls._make([getattr(module, name) for name in cls._fields])

    def copy_into(self, module: nn.Module) -> None:
        """In place, so that an optimiser keeps its hold. The module takes on this dtype and device."""
        module.to(self.center.device, self.center.dtype)
        for own, fitted in zip(Parameters.of(module), self, strict=True):
            if own is not None and fitted is not None:
                own.copy_(fitted)

    def to(self, dtype: torch.dtype) -> "Parameters":
        return map_tensors(lambda tensor: tensor.to(dtype), self)

    def fold_in(
        self,
        observed: Observed,
        features: Tensor | None,
        row_features: Tensor | None,
        ridge: float | Tensor | None,
        *,
        biases: bool,
        on_sphere: bool,
        confidence: float | None,
    ) -> FoldedRows:
        """These rows under the model, in their own precision. A `ridge` stands in for the stored `precision`.

        A `confidence` makes them implicit feedback.
        """
        checks.same_device(observed=observed.values, model=self.center, features=features, row_features=row_features)
        dtype = working_dtype(observed.values)
        own = self.to(dtype)
        columns, precision = own.columns, own.precision
        if features is not None and own.feature_weights is not None:
            explained = product(features.to(dtype), own.feature_weights)
            columns = explained if columns is None else columns + explained
        assert columns is not None
        if ridge is not None:
            # `als` splits the values' scale between its two sides; the published methods keep |S| = 1.
            ridge = checks.penalty("ridge", ridge) / (1.0 if on_sphere else own.scale)
            precision = ridge * torch.eye(len(precision), dtype=dtype, device=precision.device)
        means = columns, biases, own.center, own.scale, precision, own.empty_row
        if confidence is None:
            model = ColumnModel(*means, own.covariance, own.noise_variance, own.noise_freedom)
        else:
            model = ImplicitModel(*means, confidence=confidence)
        row_features = None if row_features is None else row_features.to(dtype)
        return FoldedRows(model, observed, own.row_prior, own.count_range, row_features)


def random_parameters(
    n_cols: int,
    rank: int,
    features: Tensor | None,
    row_features: Tensor | None,
    seed: int,
    *,
    bayes: bool,
    free_columns: bool,
    biases: bool,
    ridge: float,
) -> Parameters:
    """An unfitted model: random columns of about unit length under a plain ridge, ready for any torch optimiser."""
    given = [tensor for tensor in (features, row_features) if tensor is not None]
    like = torch.empty(0, dtype=working_dtype(*given) if given else None, device=given[0].device if given else "cpu")
    generator, width = randomness.stream(seed, 0, PARAMETER_STREAM), rank + biases

    def random_vectors(count: int, length: float) -> Tensor:
        vectors = like.new_zeros(count, width)
        vectors[:, :rank] = randomness.normal(generator, (count, rank), like) * length / math.sqrt(rank)
        return vectors

    n_features = 0 if features is None else features.shape[1]
    n_row_features = 0 if row_features is None else row_features.shape[1]
    return Parameters(
        columns=random_vectors(n_cols, 1.0) if free_columns or not n_features else None,
        feature_weights=random_vectors(n_features, n_features**-0.5) if n_features else None,
        row_prior=like.new_zeros(COUNT_INPUTS + n_row_features, width) if bayes or n_row_features else None,
        center=like.new_zeros(()),
        scale=like.new_ones(()),
        precision=torch.diag(like.new_full((width,), ridge)),
        empty_row=like.new_zeros(width),
        count_range=like.new_ones(2),
        covariance=like.new_zeros(width * (width + 1) // 2, n_cols) if bayes else None,
        noise_variance=like.new_ones(n_cols) if bayes else None,
        noise_freedom=like.new_full((), math.inf) if bayes else None,
    )


def fitted_parameters(fit: Fit, features: Tensor | None) -> Parameters:
    """What a method found, in the form that the module stores."""
    model, columns = fit.model, None
    if features is None or fit.feature_weights is None:
        columns = model.columns
    elif fit.free_columns:
        columns = model.columns - features @ fit.feature_weights
    parameters = Parameters(
        columns=columns,
        feature_weights=fit.feature_weights,
        row_prior=fit.row_prior,
        center=model.center,
        scale=model.scale,
        precision=model.precision,
        empty_row=model.empty_row,
        count_range=model.scale.new_ones(2) if fit.count_range is None else fit.count_range,
        covariance=model.covariance,
        noise_variance=model.noise,
        noise_freedom=model.noise_freedom,
    )
    # Laid out as the module's copies will be, so that products with either round alike.
    return Parameters._make([None if tensor is None else tensor.contiguous() for tensor in parameters])
