"""The bare operator's Jacobian at a constant state, known by its action."""

import firedrake as fd
import numpy as np

from ..mesh.cells import Cells
from ..pointwise.sampler import Sampler
from ..semidiscrete import norms
from ..semidiscrete.ready import Ready
from ..semidiscrete.stiffness import Rates

#: Beside a probe of this size, the sources and boundary data of a linear problem round away.
HUGE_PROBE = 2.0**200
#: The probe of a nonlinear problem, against the range of u: well above rounding, yet linear.
_PROBE = 1e-6
#: The probe where u and the data are zero, and give no size. Floats lose digits just below it.
_LEAST_PROBE = 1e-306
#: The range of u counts as at least this part of what the response must stand out from.
_LEAST_WIDTH = 1e-4
#: The state moves inwards by so many probes, so that none is clipped at a bound or trips a switch.
_INWARDS = 10.0
#: √mass counts as at least this part of the largest, or probes of large cells would round away.
_LEAST_ROOT = 1e-3
#: In a linear problem it may be far less, down to where single precision would lose it.
_TINIEST_ROOT = 1e-30
#: Radians across the mesh along x, y and z: many to a cell, and in no simple ratio.
_WAVE_NUMBERS = np.sqrt([2e9, 3e9, 5e9])


class Linearised:
    """At one of `rates.cases`. It acts on flat vectors scaled by √mass, so that dot is ∫ M u v.

    It borrows from the pool, so no attempt may be under way.
    """

    def __init__(self, ready: Ready, rates: Rates, case: int) -> None:
        level, self._time = rates.cases[case]
        operator, _, self._capacity = ready.operator.at_level(level, self._time)
        self._operator = operator
        operator.space.problem.companions.show_corner(rates.corner)
        self._cells = operator.cells
        root = np.sqrt(operator.mass.lumped * self._capacity).ravel()
        # Any scaling leaves the eigenvalues as they are, so this one need not take much memory.
        self._root = (root / self._cells.max(root)).clip(_TINIEST_ROOT).astype(np.float32)
        del root
        self._in = ready.pool.spare()
        self._out = ready.pool.spare(busy=[self._in])
        self._level = 0.0
        self._size = HUGE_PROBE
        self._offset: np.ndarray | float = 0.0
        if ready.nonlinear:
            valid = ready.valid_range
            kirchhoff = operator.space.kirchhoff
            self._root = self._root.clip(_LEAST_ROOT)
            self._level = level
            # The sources and the walls move u by about this much in a step.
            rate = rates.largest[case].sum() or np.inf
            driven = norms.largest(operator.mass, self._at_rest()) / rate
            width = max(valid.width, _LEAST_WIDTH * valid.size, _LEAST_WIDTH * driven)
            self._size = max(_PROBE * width, _LEAST_PROBE)
            if level in kirchhoff.peaks:
                # The probe must stay on a peak of A, which lies inside the bounds already.
                self._size = min(self._size, kirchhoff.peak_width / 4)
            else:
                upper = level > sum(valid) / 2 or level >= ready.bounds.high
                self._level += (-_INWARDS if upper else _INWARDS) * self._size
            offset = self._at_rest()
            self._offset = offset.copy() if offset.any() else 0.0

    def _at_rest(self) -> np.ndarray:
        self._in.owned[:] = self._level
        return self._evaluate()

    def _evaluate(self) -> np.ndarray:
        self._operator.stage(self._out, self._in, self._time, 1.0, keep=0.0)
        if np.ndim(self._capacity):
            self._out.owned[:] /= self._capacity
        return self._out.owned.ravel()

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """Collective. The result holds until the next call."""
        values = np.divide(vector, self._root, out=self._in.owned.ravel(), dtype=float)
        top = self._cells.max([values.max(initial=0), -values.min(initial=0)]) or 1
        values /= top
        values *= self._size
        values += self._level
        result = self._evaluate()
        result -= self._offset
        result /= self._size
        result *= top
        result *= self._root
        return result

    def start(self) -> np.ndarray:
        """Collective."""
        return noise(self._cells).ravel()


def noise(cells: Cells) -> np.ndarray:
    """Collective. Noise that depends on each node's position alone, not on the partition."""
    sampler = Sampler(cells, [fd.SpatialCoordinate(cells.mesh)], cells.element.nodes)
    vertices = cells.mesh.coordinates.dat.data_ro.reshape(-1, cells.shapes.dim)
    low = np.array([cells.min(x) for x in vertices.T])
    high = np.array([cells.max(x) for x in vertices.T])
    scale = _WAVE_NUMBERS[: len(low)] / np.where(high > low, high - low, 1)
    values = np.empty((cells.count, cells.nodes), dtype=np.float32)
    for rows, (x,) in sampler.chunks(cells.volumes()):
        phase = np.tensordot(scale, x - low[:, None, None], 1)
        # A plain sine would be one mode on a uniform mesh. Modulating it brings in all the others.
        values[rows] = np.sin(phase + 3e2 * np.sin(phase / 7))
    return values
