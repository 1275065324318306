"""The tolerance that keeps the error in time below the mesh's own.

A fixed tolerance is wrong on some mesh: it wastes steps on a coarse one, and stalls a convergence
study on a fine one.
"""

import math
import weakref

import numpy as np

from ..semidiscrete import norms
from ..semidiscrete.resolution import Resolution
from ..species.mixture import Mixture
from ..species.values import States
from ..stability.rounding import on_grid

#: The error in time may be this part of the mesh's. The estimate of that is a half of the true
#: one or less, so together they are within a few per cent of the mesh's alone.
_OF_MESH = 0.5
#: The loosest tolerance. A layer that the mesh cannot resolve must not spoil the rest.
_LOOSEST = 1e-3
#: The tightest is this part of the error on the mesh's longest wave. It serves a u that the mesh
#: holds exactly, as under a reaction alone, and lies between the next two.
_OF_BEST = 0.1
_TIGHTEST_ON_COARSE = 1e-6
_TIGHTEST = 1e-11
#: In a usual run, u changes by about this many times its size before the errors die away.
_CHANGES = 2.0
#: A u that decays by so many factors of e, at its present rate, leaves nothing to be seen.
_GONE = 100.0
#: A u that varies by less than this part of its size does so by rounding.
_STIRRED = 1e-10
#: Tolerances are rounded to this grid, so that the partition does not show in them.
_PER_OCTAVE = 4
#: An explicit step is at most this part of the time in which the source alone changes u by a factor
#: of e.
OF_REACTION = 0.1
#: Such steps leave about this relative error, which goes as their cube.
_REACTION_ERROR = 1e-4
#: Those that data in t set leave this, which goes as their fourth power, as in Simpson's rule.
_DATA_ERROR = 1e-5


def explicit_step(rtol: float, time_scale: float, reaction: float, pace: float) -> float:
    """The longest step of SSP(3,3) that meets `rtol`, for a u that changes in `time_scale`.

    `reaction` and `pace` are the steps that the reactions and the data in t set by themselves.
    """
    step = pace * (rtol / _DATA_ERROR) ** (1 / 4)
    if reaction == math.inf:
        return step
    # If u changes more slowly than the reaction could change it, only a part of it reacts.
    slower = max(OF_REACTION * time_scale / reaction, 1.0)
    return min(step, reaction * (slower * rtol / _REACTION_ERROR) ** (1 / 3))


class MeshAccuracy:
    """Making one is collective. Its arrays have an entry for each species."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture
        self._resolutions = [Resolution(mass) for mass in mixture.masses]
        best = self._resolutions[0].best
        self._tightest = max(min(_OF_BEST * best, _TIGHTEST_ON_COARSE), _TIGHTEST)
        self._origin = float(mixture.problems[0].t)
        self._known: weakref.ref[object] | None = None
        self._rtol = np.zeros(len(mixture))

    def rtol(self, state: States) -> np.ndarray:
        """Collective. The relative error that a whole run may have in time, near this state."""
        if self._known is None or self._known() is not state[0]:
            self._rtol = np.array([self._of(k, own.values.owned) for k, own in enumerate(state)])
            self._known = weakref.ref(state[0])
        return self._rtol

    def _of(self, species: int, values: np.ndarray) -> float:
        mass = self._mixture.masses[species]
        size = norms.sizes(mass, values)
        if size.variation < _STIRRED * size.whole:
            # Its scale stands for no variation, so the tolerance refers to u itself.
            return on_grid(self._tightest * size.whole / size.scale, _PER_OCTAVE)
        error = self._resolutions[species].error(mass.measured(values))
        relative = _OF_MESH * error / (size.scale or 1.0)
        return on_grid(min(max(relative, self._tightest), _LOOSEST), _PER_OCTAVE)

    def share(self, change: np.ndarray, start: float, end: float) -> np.ndarray:
        """A step's part of that: the relative `change` that it makes, or its part of the time."""
        return change.clip((end - start) / (end - min(self._origin, start)), 1.0) / _CHANGES

    def fading(self, start: States, end: States, seen_at: float, peaks: np.ndarray) -> np.ndarray:
        """Collective. The error that may stand in a u which is gone by `seen_at`; else 0.

        `peaks` are the largest sizes so far. What it turns into is judged as a species of its own.
        """
        if not end.t < seen_at < math.inf:
            return 0 * peaks
        before, after = (self._mixture.rms(state.values.owned) for state in (start, end))
        gone = after < before * math.exp(-_GONE * (end.t - start.t) / (seen_at - end.t))
        return gone * np.maximum(_LOOSEST * after, self.rtol(start) * peaks)
