"""The range of nodal values, and their root-mean-square sizes with the weight M.

Values are divided by a power of two first. That is exact, and keeps their squares within the range
of floats, whatever the units of u.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from ..mesh.cells import Cells, Field
from ..problem.limits import Limits
from ..space.mass import Mass

#: A state that varies by less than this part of its size is measured as if it varied by so much.
#: Otherwise a relative tolerance would follow a nearly constant u down to its rounding.
_LEAST_VARIATION = 1e-2


class Sizes(NamedTuple):
    #: Of u itself, and of u less its mean.
    whole: float
    variation: float

    @property
    def scale(self) -> float:
        """What relative errors refer to. Adding a moderate constant to u leaves it as it is."""
        return max(self.variation, _LEAST_VARIATION * self.whole)


def hull(cells: Cells, values: Field) -> Limits:
    """Collective. A range that holds a finite function everywhere."""
    low, high = cells.element.hull(values.owned)
    return Limits(cells.min(low), cells.max(high))


def largest(mass: Mass, *arrays: np.ndarray) -> float:
    """Collective. The largest absolute value in the arrays."""
    return mass.cells.max([0.0, *(abs(values).max(initial=0) for values in arrays)])


def power_of_two(size: float) -> float:
    """One that is near `size` and has a finite inverse; 1 if the size is zero or not finite."""
    if not 0 < size < math.inf:
        return 1.0
    return max(math.ldexp(0.5, math.frexp(size)[1]), sys.float_info.min)


def normalised(mass: Mass, values: np.ndarray) -> np.ndarray:
    """Collective. The values in a unit in which the largest is near 1."""
    return values / power_of_two(largest(mass, values))


def _average(mass: Mass, values: np.ndarray) -> float:
    weights = mass.lumped
    total, capacity = mass.cells.sum(np.array([np.vdot(weights, values), weights.sum()]))
    return float(total / capacity)


# A failed step may hold infinities. Its size is then not finite, which the callers look for.
@np.errstate(over="ignore", invalid="ignore")
def rms(mass: Mass, values: np.ndarray) -> float:
    """Collective."""
    unit = power_of_two(largest(mass, values))
    return unit * math.sqrt(abs(_average(mass, np.square(values / unit))))


def sizes(mass: Mass, values: np.ndarray) -> Sizes:
    """Collective. Those of a state's values."""
    return _sizes(mass, mass.measured(values))


@np.errstate(over="ignore", invalid="ignore")
def _sizes(mass: Mass, values: np.ndarray) -> Sizes:
    """Collective."""
    unit = power_of_two(largest(mass, values))
    values = values / unit
    mean = _average(mass, values)
    variation = math.sqrt(abs(_average(mass, np.square(values - mean))))
    return Sizes(unit * math.hypot(mean, variation), unit * variation)


def relative_change(mass: Mass, before: np.ndarray, after: np.ndarray) -> float:
    """Collective. The larger of the change in u against u, and in its variation against that."""
    size, change = sizes(mass, after), _sizes(mass, after - before)
    if not size.whole:
        return float(change.whole > 0)
    return max(change.whole / size.whole, change.variation / size.scale)


def repair_size(mass: Mass, bounds: Limits, values: np.ndarray) -> float:
    """Collective. The size of the parts of the cell means that lie beyond the bounds."""
    if not bounds.any:
        return 0.0
    weights = mass.weights.owned
    capacity = np.einsum("ci->c", weights)
    means = np.einsum("ci,ci->c", weights / capacity[:, None], values)
    beyond = means - np.clip(means, *mass.mean_bounds(bounds, slice(mass.cells.count)))
    unit = power_of_two(largest(mass, beyond))
    square = capacity @ np.square(beyond / unit)
    square, total = mass.cells.sum(np.array([square, capacity.sum()]))
    return unit * math.sqrt(square / total)
