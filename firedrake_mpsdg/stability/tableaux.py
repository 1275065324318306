"""Strong-stability-preserving Runge–Kutta schemes, as tables of coefficients.

State 0 is u at the start of the step. Stage k makes state k from the one before, y:

    y + Σ a (state j − y) + b dt L(y).

Written as increments, no rounding of coefficients can add or lose mass. SSP(3,3) is Shu and
Osher's; the schemes with more stages are as in Ketcheson (doi:10.1137/07070485X).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Stage = tuple[float, dict[int, float]]

#: The edge of the stability region is found by scanning this many radii, and then as many between
#: the two that enclose it, in `_SCANS` rounds. That gives it to about seven digits.
_RADII = 256
_SCANS = 3
#: An amplification this little above 1 is rounding, as it is along the imaginary axis near 0.
_ROUNDING = 1e-12
#: A region that reaches less far up the imaginary axis does so only by that rounding.
_LEAST_IMAGINARY_REACH = 0.1


@dataclass(frozen=True, eq=False)
class Tableau:
    """A scheme in the form above. `stages` holds b and {j: a} for each stage."""

    stages: tuple[Stage, ...]

    def run(self, start: Any, slope: Callable[[int, Any], Any]) -> list[Any]:
        """All the states of one step, where `slope(k, state k)` is dt L."""
        states = [start]
        for k, (factor, others) in enumerate(self.stages):
            y = states[-1]
            change = factor * slope(k, y) if factor else 0
            states.append(y + (change + sum(a * (states[j] - y) for j, a in others.items())))
        return states

    @functools.cached_property
    def fractions(self) -> np.ndarray:
        """The time of each state, as a part of the step."""
        return np.array(self.run(0.0, lambda k, y: 1.0))

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The part of dt L(state k) that reaches the end of the step."""
        unit = np.eye(len(self.stages))
        return self.run(0 * unit[0], lambda k, y: unit[k])[-1]

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """The part of the mass of each stage's result that reaches the end of the step."""
        reach = np.zeros(len(self.stages) + 1)
        reach[-1] = 1
        for k, (_, others) in reversed(list(enumerate(self.stages))):
            reach[k] += (1 - sum(others.values())) * reach[k + 1]
            for j, a in others.items():
                reach[j] += a * reach[k + 1]
        return reach[1:]

    @functools.cached_property
    def ssp_coefficient(self) -> float:
        """A step is a convex combination of forward Euler steps of at most dt over this."""
        return min((1 - sum(others.values())) / b for b, others in self.stages if b)

    @functools.cached_property
    def order(self) -> int:
        """The order on linear problems: how many terms of the exponential series a step has."""
        z = np.polynomial.Polynomial([0.0, 1.0])
        series = self.run(z**0, lambda k, y: z * y)[-1].coef
        exact = [1 / math.factorial(k) for k in range(len(series))]
        return int(np.argmin([*np.isclose(series, exact), False])) - 1

    def amplification(self, z: np.ndarray) -> np.ndarray:
        """The factor by which one step multiplies a mode with dt L = z."""
        return self.run(np.ones_like(z), lambda k, y: z * y)[-1]

    def stable_radius(self, directions: np.ndarray) -> np.ndarray:
        """How far the stability region reaches from 0 along each complex unit direction."""
        low = np.zeros(len(directions))
        # No explicit scheme is stable on a disc that reaches beyond twice its number of stages.
        step = 2.0 * len(self.stages)
        for _ in range(_SCANS):
            step /= _RADII
            radii = low[:, None] + step * np.arange(1, _RADII + 2)
            grows = abs(self.amplification(radii * directions[:, None])) > 1 + _ROUNDING
            low = low + step * np.argmax(grows, axis=1)
        return low

    @functools.cached_property
    def takes_convection(self) -> bool:
        """Whether the stability region holds some of the imaginary axis."""
        return bool(self.stable_radius(np.array([1j]))[0] > _LEAST_IMAGINARY_REACH)


def _euler(factor: float, count: int = 1) -> list[Stage]:
    """`count` forward Euler stages, each of `factor` times the step."""
    return [(factor, {})] * count


TABLEAUX = {
    "euler": Tableau((*_euler(1.0),)),
    "ssprk33": Tableau((*_euler(1.0), (1 / 4, {0: 3 / 4}), (2 / 3, {0: 1 / 3}))),
    "ssprk43": Tableau((*_euler(1 / 2, 2), (1 / 6, {0: 2 / 3}), *_euler(1 / 2))),
    "ssprk93": Tableau((*_euler(1 / 6, 5), (1 / 15, {1: 3 / 5}), *_euler(1 / 6, 3))),
    "ssprk104": Tableau(
        (*_euler(1 / 6, 5), (0.0, {0: 3 / 5}), *_euler(1 / 6, 4), (1 / 10, {0: 1 / 25, 5: 9 / 25}))
    ),
}
