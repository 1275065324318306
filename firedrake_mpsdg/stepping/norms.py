"""Root-mean-square sizes of nodal values, with the weight M."""

import math
from typing import NamedTuple

import numpy as np

from .system import System


class Sizes(NamedTuple):
    #: Of u itself, and of u less its mean.
    whole: float
    variation: float

    @property
    def scale(self) -> float:
        """What relative errors refer to. Adding a moderate constant to u leaves it as it is."""
        return max(self.variation, 1e-2 * self.whole)


def _average(system: System, values: np.ndarray) -> float:
    weights = system.mass.weights.owned
    total, capacity = system.cells.sum(np.array([np.vdot(weights, values), weights.sum()]))
    return float(total / capacity)


def rms(system: System, values: np.ndarray) -> float:
    """Collective."""
    return math.sqrt(abs(_average(system, values * values)))


def sizes(system: System, values: np.ndarray) -> Sizes:
    """Collective."""
    mean = _average(system, values)
    variation = rms(system, values - mean)
    return Sizes(math.hypot(mean, variation), variation)


def repair_size(system: System, values: np.ndarray) -> float:
    """Collective. The size of the parts of the cell means that lie beyond the bounds."""
    if not (system.limit and system.bounds.any):
        return 0.0
    weights = system.mass.weights.owned
    capacity = np.einsum("ci->c", weights)
    means = np.einsum("ci,ci->c", weights, values) / capacity
    beyond = means - np.clip(means, *system.bounds)
    square, total = system.cells.sum(np.array([capacity @ beyond**2, capacity.sum()]))
    return math.sqrt(square / total)
