"""The tolerance that keeps the error in time below the mesh's own.

A fixed tolerance is wrong on some mesh: it wastes steps on a coarse one, and stalls a convergence
study on a fine one.
"""

import weakref

from ..semidiscrete.norms import rms, sizes
from ..semidiscrete.resolution import Resolution
from ..semidiscrete.state import State
from ..semidiscrete.system import System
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
#: Tolerances are rounded to this grid, so that the partition does not show in them.
_PER_OCTAVE = 4


class MeshAccuracy:
    """Making one is collective."""

    def __init__(self, system: System) -> None:
        self._mass = system.mass
        self._resolution = Resolution(system.mass)
        self._tightest = max(min(_OF_BEST * self._resolution.best, _TIGHTEST_ON_COARSE), _TIGHTEST)
        self._origin = float(system.problem.t)
        self._known: weakref.ref[State] | None = None
        self._rtol = self._tightest

    def rtol(self, state: State) -> float:
        """Collective. The relative error that a whole run may have in time, near this state."""
        if self._known is None or self._known() is not state:
            values = state.values.owned
            error = _OF_MESH * self._resolution.error(self._mass.measured(values))
            relative = error / (sizes(self._mass, values).scale or 1.0)
            self._rtol = on_grid(min(max(relative, self._tightest), _LOOSEST), _PER_OCTAVE)
            self._known = weakref.ref(state)
        return self._rtol

    def share(self, start: State, end: State, size: float) -> float:
        """Collective. A step's part of that: its part of the change in u, or else of the time."""
        change = rms(self._mass, end.values.owned - start.values.owned) / (size or 1.0)
        span = end.t - min(self._origin, start.t)
        return min(max(change, (end.t - start.t) / span), 1.0) / _CHANGES
