"""Candidate sites and counties on the globe."""

from typing import NamedTuple

import numpy as np
import torch

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.epidemic.model import Quantity
from torchopt_lab.epidemic.simulate import require_range

_EARTH_RADIUS_KM = 6371.0
"""The mean radius."""


class Places(NamedTuple):
    """One entry for each place: its region's index, its position in degrees, and the people who live there."""

    region: Quantity
    latitude: Quantity
    longitude: Quantity
    population: Quantity

    def take(self, chosen: np.ndarray) -> "Places":
        """Some of the places, whose fields must be arrays.

        Args:
            chosen: Their indices, or a mask.

        Returns:
            Each field indexed by `chosen`.
        """
        return Places(*(column[chosen] for column in self))


def read_places(name: str, places: Places, regions: int) -> Places:
    """As NumPy arrays, since planning runs on the CPU."""
    if not isinstance(places, Places):
        raise InputError(f"{name} must be a torchopt_lab.vaccine.Places, not a {type(places).__name__}.")
    columns = [checks.index_tensor(f"{name}.region", places.region, regions).long()]
    columns += [checks.float64_tensor(f"{name}.{field}", getattr(places, field)) for field in Places._fields[1:]]
    if columns[0].ndim != 1 or not len(columns[0]) or any(column.shape != columns[0].shape for column in columns):
        raise InputError(
            f"{name} needs four lists of one length, not shapes {[tuple(column.shape) for column in columns]}."
        )
    for field, column, span in zip(
        Places._fields[1:], columns[1:], ((-90, 90), (-360, 360), (0, torch.inf)), strict=True
    ):
        require_range(f"{name}.{field}", column, *span)
    return Places(*(column.detach().cpu().numpy() for column in columns))


def unwrapped(longitude: np.ndarray, centre: float) -> np.ndarray:
    """The same longitudes within 180 degrees of `centre`, so that a region across the date line stays in one piece."""
    return (longitude - centre + 180) % 360 - 180 + centre


def kilometres(origins: Places, targets: Places) -> np.ndarray:
    """Great-circle distances between places, whose arrays broadcast."""
    north, other = np.radians(origins.latitude), np.radians(targets.latitude)
    east = np.radians(origins.longitude - targets.longitude)
    haversine = np.sin((north - other) / 2) ** 2 + np.cos(north) * np.cos(other) * np.sin(east / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(max=1)))
