"""Saved models: one file of tensors and plain values, with a format version."""

import io
import os
import zipfile
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from torchopt_lab.core.atomic import replacing
from torchopt_lab.core.errors import InputError
from torchopt_lab.core.layer import Layer

FORMAT = "torchopt-lab"
VERSION = 2
"""Version 1 had no estimators, and its completion models no `noise_freedom`."""
_HOMES = {
    "BestSubsetClassifier": "estimators.best_subset",
    "BestSubsetRegressor": "estimators.best_subset",
    "Imputer": "estimators.imputer",
    "Recommender": "estimators.recommender",
    "SVMClassifier": "estimators.svm",
    "RatingsModel": "estimators.ratings_model",
}
"""The kinds that are not among the modules."""
_FOLDER = 0x10
"""The bit of a zip entry's attributes that marks a folder."""


class StoredModel(Layer):
    """A model that `save` can store. `metadata` is stored with it: ids, encodings, or the user's own plain values."""

    def __init__(self) -> None:
        super().__init__()
        self.metadata: dict[str, Any] = {}

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments for a model that accepts this one's `state_dict`."""
        raise NotImplementedError


class StoredEstimator:
    """An estimator that `save` can store."""

    def stored(self) -> dict[str, Any]:
        """Its fit, as tensors and plain values."""
        raise NotImplementedError

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "StoredEstimator":
        raise NotImplementedError


def packed(model: StoredModel | StoredEstimator) -> dict[str, Any]:
    kind = type(model).__name__
    if isinstance(model, StoredEstimator):
        return {"kind": kind, "state": model.stored()}
    return {"kind": kind, "arguments": model.arguments(), "state": dict(model.state_dict()), "metadata": model.metadata}


def unpacked(content: dict[str, Any]) -> Any:
    kind: Any = _model_class(content["kind"])
    if issubclass(kind, StoredEstimator):
        return kind.restored(content["state"])
    model = kind(**content["arguments"])
    model.load_state_dict(content["state"], assign=True)
    model.metadata = content["metadata"]
    return model


def save(model: nn.Module | StoredEstimator, path: str | os.PathLike[str]) -> None:
    """Stores a torchopt-lab model or estimator. An existing file is replaced only once the new one is complete.

    Raises:
        InputError: If the module holds no fit, or its `metadata` holds more than tensors and plain values.
    """
    kind = type(model).__name__
    if not isinstance(model, StoredModel | StoredEstimator) or _model_class(kind) is not type(model):
        raise InputError(
            f"save stores the models that hold a fit, and {kind} is not one. Store a linear solution as "
            "LinearPredictor(*solution), and any other module with torch.save on its state_dict()."
        )
    content = {"format": FORMAT, "version": VERSION} | {
        name: _plain(part, name) for name, part in packed(model).items()
    }
    # Through memory, because torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


def load(path: str | os.PathLike[str]) -> Any:
    """Reads a model written by `save`. No code in the file is ever run.

    Returns:
        The model, on the CPU, of whichever class was saved.

    Raises:
        InputError: If the file is missing, damaged, not a model, or from a newer release.
    """
    unusable = f"{path} is not a torchopt-lab model, or is damaged. Give a file written by save() or --save."
    content = read_archive(path, unusable)
    if content.get("format") != FORMAT or not isinstance(content.get("version"), int):
        raise InputError(unusable)
    if content["version"] > VERSION or _model_class(content.get("kind")) is None:
        raise InputError(f"{path} was saved by a newer torchopt-lab. Upgrade to read it.")
    try:
        return unpacked(content)
    except (KeyError, TypeError, RuntimeError, InputError) as error:
        raise InputError(f"{path} is damaged: its parts do not make a {content['kind']}. Save it again.") from error


def read_archive(path: str | os.PathLike[str], unusable: str) -> dict[str, Any]:
    """The dict in a `torch.save` file. `unusable` is the message for a file that is damaged or something else."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path of the file.") from error
    with file:
        try:
            # torch.load does not verify the archive's checksums, and leaves a tensor unset if it is marked as a folder.
            archive = zipfile.ZipFile(file)
            intact = archive.testzip() is None and not any(part.external_attr & _FOLDER for part in archive.infolist())
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True) if intact else None
        except Exception as error:  # A damaged archive can raise almost anything.
            raise InputError(unusable) from error
    if not isinstance(content, dict):
        raise InputError(unusable)
    return content


def _model_class(kind: object) -> type | None:
    # Looked up by name when needed, since the modules import this file.
    found = getattr(import_module(f"torchopt_lab.{_HOMES.get(str(kind), 'modules')}"), str(kind), None)
    return found if isinstance(found, type) and issubclass(found, StoredModel | StoredEstimator) else None


def _plain(value: Any, where: str) -> Any:
    """A copy that `weights_only=True` will load; anything else is refused now, not when it is too late."""
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        return nn.Parameter(tensor, value.requires_grad) if isinstance(value, nn.Parameter) else tensor
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return type(value)(_plain(item, where) for item in value)
    if isinstance(value, dict):
        return {_plain(key, where): _plain(item, f"{where}[{key!r}]") for key, item in value.items()}
    raise InputError(f"{where} holds a {type(value).__name__}. Only tensors, numbers, text, lists and dicts are saved.")
