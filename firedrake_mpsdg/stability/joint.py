"""The stability limit of all species together."""

import functools
from typing import Any

import numpy as np

from ..semidiscrete.stiffness import PER_EIGENVALUE, REACTION
from ..species.mixture import Mixture
from ..species.operator import JointOperator
from ..species.ready import JointReady
from ..species.values import joined, parted
from .limit import StabilityLimit
from .linearised import HUGE_PROBE, noise
from .tableaux import Tableau

#: A probe, against the range of its species: well above rounding, yet linear.
_PROBE = 1e-6
#: That range counts as at least this part of the species' size.
_LEAST_WIDTH = 1e-3
#: A response below this part of the slopes themselves is their rounding.
_ROUNDING = 1e-13
#: The coupling is probed with all species at these parts of their ranges.
_LEVELS = (0.01, 0.5, 0.99)


class JointLimit:
    """Each species has its own `StabilityLimit`, with the others held still.

    Species that act on one another in a cycle have faster modes besides. Their rate is bounded by
    the spectral radius of the matrix that holds how strongly each acts on each other.

    Attributes
    ----------
    step : float
        The largest stable step.
    largest : array [case, process]
        As in `Rates`, with the cases of all species. The reactions between them count too.
    version : int
        It grows whenever those may have changed. Several schemes may share one limit, so each
        compares this with the version that it has seen.
    """

    def __init__(self, mixture: Mixture, tableau: Tableau, reacting: bool = True) -> None:
        self.tableau = tableau
        self.parts = [StabilityLimit(system, tableau, reacting) for system in mixture.systems]
        self.step = np.inf
        self.version = 0
        self._mixture = mixture
        # The rates of the coupling, on any mode and on a constant, and what they were found for.
        self._coupling = np.zeros(2)
        self._coupling_for: tuple[object, ...] = ()

    def update(self, ready: JointReady, precise: bool = False) -> None:
        """Collective. Follow the mixture."""
        pairs = zip(self.parts, ready.species, strict=True)
        moved = any([part.update(one, precise) for part, one in pairs])  # noqa: C419
        if self._mixture.cyclic:
            ranges = [one.valid_range for one in ready.species]
            timed = any(system.stiffness.coupling_changes for system in self._mixture.systems)
            key = ranges, self._mixture.assignments, timed and self._mixture.times
            if key != self._coupling_for:
                self._coupling = np.max([self._probed(ready, part) for part in _LEVELS], axis=0)
                self._coupling_for = key
                moved = True
        if moved:
            self.version += 1
            self.step = min(part.step for part in self.parts)
            self.largest = np.vstack([part.rates.largest for part in self.parts])
            fastest, reacting = self._coupling
            self.largest[:, REACTION] += PER_EIGENVALUE * reacting
            if fastest:
                self.step = 1 / (1 / self.step + fastest / self._radius())

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        """Collective."""
        return abs(noise(self._mixture.cells))

    def _radius(self) -> float:
        """How far the scheme is stable, for modes that decay or swing."""
        directions = [-1.0, 1j] if self.tableau.takes_convection else [-1.0]
        return float(self.tableau.stable_radius(np.array(directions)).min())

    def _probed(self, ready: JointReady, part: float) -> np.ndarray:
        """Collective. The two rates of the coupling, with each species at a `part` of its range."""
        mixture, time = self._mixture, self._mixture.times[-1]
        levels = [one.valid_range.low + part * one.valid_range.width for one in ready.species]
        found = [
            one.operator.at_level(x, time) for one, x in zip(ready.species, levels, strict=True)
        ]
        operator = JointOperator([one.operator for one in found])
        probe = operator.new_state()
        out = operator.new_state()

        def slopes() -> np.ndarray:
            operator.stage(out, probe, time, 1.0, keep=0.0)
            return np.array([x.owned / one.capacity for x, one in zip(out, found, strict=True)])

        probe.assign(np.array(levels))
        offset = slopes()
        shapes = self._noise.astype(float), np.ones(1)
        sizes = mixture.largest(offset)
        # Each species moves by about this much in a step. A probe must stand out from that.
        own = min(limit.step for limit in self.parts)
        driven = sizes * own if own < np.inf else 0 * sizes
        strengths = np.zeros((2, len(mixture), len(mixture)))
        for k, one in enumerate(ready.species):
            valid = one.valid_range
            size = _PROBE * max(valid.width, _LEAST_WIDTH * valid.size, driven[k])
            size *= 1 if part < 0.5 else -1
            size = size if mixture.nonlinear else HUGE_PROBE
            for kind, shape in enumerate(shapes if size else ()):
                probe[k].owned[:] = levels[k] + size * shape
                strengths[kind, :, k] = (
                    mixture.largest(slopes() - offset) - _ROUNDING * sizes
                ).clip(0) / abs(size)
            probe[k].owned[:] = levels[k]
            strengths[:, k, k] = 0
        # The noise has half the amplitude of its largest value.
        strengths[0] *= 2
        return abs(np.linalg.eigvals(np.nan_to_num(strengths, posinf=0))).max(axis=1)

    def forget(self) -> None:
        for part in self.parts:
            part.forget()

    def convective_step(self, scheme: str) -> float:
        """Collective."""
        return min(part.convective_step(scheme) for part in self.parts)

    def memory(self) -> dict[str, Any]:
        return joined([part.memory() for part in self.parts])

    def restore(self, memory: dict[str, Any]) -> None:
        for part, own in zip(self.parts, parted(memory), strict=True):
            part.restore(own)
