"""Candidate sites and counties on the globe."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchopt_lab.core import checks
from torchopt_lab.core.errors import InputError
from torchopt_lab.epidemic.simulate import require_range

_EARTH_RADIUS_KM = 6371.0


class Places(NamedTuple):
    """One entry for each place: its region's index, its position in degrees, and the people who live there."""

    region: Any
    latitude: Any
    longitude: Any
    population: Any

    def take(self, chosen: np.ndarray) -> "Places":
        return Places(*(part[chosen] for part in self))


def read_places(name: str, places: Places, regions: int) -> Places:
    """As NumPy arrays, since planning runs on the CPU."""
    if not isinstance(places, Places):
        raise InputError(f"{name} must be a torchopt_lab.vaccine.Places, not a {type(places).__name__}.")
    parts = [checks.index_tensor(f"{name}.region", places.region, regions).long()]
    parts += [checks.float64_tensor(f"{name}.{field}", getattr(places, field)) for field in Places._fields[1:]]
    if parts[0].ndim != 1 or not len(parts[0]) or any(part.shape != parts[0].shape for part in parts):
        raise InputError(f"{name} needs four lists of one length, not shapes {[tuple(part.shape) for part in parts]}.")
    for field, part, span in zip(Places._fields[1:], parts[1:], ((-90, 90), (-360, 360), (0, torch.inf)), strict=True):
        require_range(f"{name}.{field}", part, *span)
    return Places(*(part.detach().cpu().numpy() for part in parts))


def kilometres(origins: Places, targets: Places) -> np.ndarray:
    """Great-circle distances between places, whose arrays broadcast."""
    north, other = np.radians(origins.latitude), np.radians(targets.latitude)
    east = np.radians(origins.longitude - targets.longitude)
    haversine = np.sin((north - other) / 2) ** 2 + np.cos(north) * np.cos(other) * np.sin(east / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(max=1)))
