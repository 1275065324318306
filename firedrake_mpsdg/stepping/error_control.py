"""Judges a step by its estimated error, and proposes the next."""

import math

import numpy as np

from ..semidiscrete.norms import repair_size, rms, sizes
from ..semidiscrete.system import System

DEFAULT_RTOL = 1e-4
#: A repair of this many times the tolerance counts like an error of one.
_REPAIR = 20.0
#: Against the variation of u, the most of an error estimate that is put down to the limiter.
_MOST_FORGIVEN = 0.02
#: A solution that has decayed to this part of its largest size is not followed further down.
_NEGLIGIBLE = 1e-8
#: The most that a step may grow, in general and just after a rejection.
_FASTEST, _WARY = 10.0, 1.02
#: The least tolerance. Kernels may take floats below 2e-308 for zero, and an estimate shows that.
_SMALLEST = 1e-306


def quantised(step: float) -> float:
    """One of eight steps an octave, so that rounding and the partition seldom affect the choice."""
    return step if step == math.inf else 2 ** (math.floor(8 * math.log2(step) + 0.37) / 8 - 1 / 16)


class ErrorControl:
    """All methods that take nodal values are collective.

    Attributes
    ----------
    jolt : float
        The size of the limiter's change to the last step.
    least : float
        A floor under the size of u to which `rtol` refers.
    growth : float
        The most that the next step may grow.
    """

    def __init__(self, system: System, rtol: float | None, atol: float | None) -> None:
        self._system, self._atol = system, atol or 0.0
        self._rtol = DEFAULT_RTOL if rtol is None else rtol
        self.jolt, self.least, self.growth = 0.0, 0.0, _FASTEST

    def tolerance(self, values: np.ndarray) -> float:
        """The error allowed in a step that ends with these values."""
        return self._atol + self._rtol * max(sizes(self._system, values).scale, self.least)

    def own_error(self, estimate: np.ndarray, response: float, start: np.ndarray) -> float:
        """The size of an estimate, less what it may show of the limiter's work on the last step.

        The next step undoes some of that work however short it is, so shrinking it gains nothing.
        `response` is the most that the estimate shows of a unit change in the stiff modes.
        """
        size = rms(self._system, estimate)
        if not self.jolt:
            return size
        most = _MOST_FORGIVEN * sizes(self._system, start).scale
        return max(size - min(response * self.jolt, most), 0.0)

    def judge(self, error: float, start: np.ndarray, end: np.ndarray) -> tuple[bool, float]:
        """Whether a step stands, and the factor that would bring the next to the tolerance."""
        system = self._system
        scale = max(sizes(system, end).scale, self.least)
        error = max(error, repair_size(system, end) / _REPAIR)
        ratio = error / max(self._atol + self._rtol * scale, _SMALLEST)
        factor = 0.85 / max(ratio, 1e-9) ** (1 / 3)
        if ratio <= 1:
            self.least = max(self.least, _NEGLIGIBLE * scale)
            return True, factor
        # Where u rises from zero, no step is short enough to make the relative error small. So the
        # first, too long, attempt says what size of u is negligible.
        if not self.least and rms(system, start) <= 1e-10 * (reached := rms(system, end)):
            self.least = 1e-4 * reached
        self.be_wary()
        return False, max(min(factor, 0.7), 0.1)

    def be_wary(self) -> None:
        self.growth = _WARY

    def proposal(self, wanted: float, dt: float, factor: float) -> float:
        """The step after an accepted `dt`, which the end of a run may have cut from `wanted`."""
        growth, self.growth = self.growth, min(self.growth**1.5, _FASTEST)
        return min(factor * dt, max(growth * dt, wanted))
