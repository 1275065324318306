"""Where |f'(u)| is largest, for the Lax–Friedrichs fluxes."""

from typing import Any

import numpy as np
import ufl

from ..method.ddg import DDG
from ..pointwise.dependencies import derivative, is_zero
from ..pointwise.sampler import Sampler
from ..problem.problem import ConvectionDiffusionProblem
from .fluxes import PEAKS, Fluxes


class WaveSpeed:
    """Sets `peaks` and `least_speed` of `fluxes`.

    For a non-convex f, the largest speed between two traces may lie at neither. It then lies at a
    maximum of |f'|; these are found here, once for a range of u. If there are too many, the global
    speed stands in.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes) -> None:
        self._cells, self._fluxes = problem.cells, fluxes
        self._global = method.lax_friedrichs == "global"
        self._needed = not is_zero(fluxes.velocity) and (self._global or not fluxes.convex_speed)
        if self._needed:
            velocity = derivative(problem.flux, problem.u)
            self._parts = problem.sampler([velocity], method.rule.points)
            normal = ufl.as_vector([ufl.dot(fluxes.velocity, fluxes.n)])
            self._normal = problem.sampler([normal], method.rule.points, True)

    def _largest(self, sampler: Sampler, sites: Any, states: np.ndarray, time: Any) -> np.ndarray:
        """The largest size over the mesh, as an array [component, state]."""
        chunks = sampler.chunks(sampler.enough(sites), states, time)
        parts = [np.fmax.reduce(abs(values), axis=(2, 3), initial=0) for _, (values,) in chunks]
        return np.max(self._cells.comm.allgather(np.max(parts, axis=0)), axis=0)

    def _peaks(self, low: float, high: float, time: Any) -> list[float]:
        volumes, states = self._cells.volumes(), np.linspace(low, high, 129)
        speeds = self._largest(self._parts, volumes, states, time)
        noise = 1e-12 * speeds.max()
        rises, falls = np.diff(speeds) > noise, np.diff(speeds) <= noise
        peaks = []
        found = zip(*np.nonzero(rises[:, :-1] & falls[:, 1:]), strict=True)
        for index, component in {index: component for component, index in found}.items():
            around = states[index], states[index + 2]
            for _ in range(4):
                finer = np.linspace(*around, 17)
                best = 1 + np.argmax(
                    self._largest(self._parts, volumes, finer, time)[component, 1:-1]
                )
                around = finer[best - 1], finer[best + 1]
            peaks.append(float(finer[best]))
        return peaks

    def choose(self, low: float, high: float, time: Any = None) -> None:
        """Collective. Prepare for states from `low` to `high`."""
        if not self._needed:
            return
        peaks = [] if self._fluxes.convex_speed else self._peaks(low, high, time)
        for constant, peak in zip(self._fluxes.peaks, peaks + [low] * PEAKS, strict=False):
            constant.assign(peak)
        speed = 0.0
        if self._global or len(peaks) > PEAKS:
            states = np.array([low, high, *peaks])
            speed = self._largest(self._normal, self._cells.faces(), states, time).max()
        self._fluxes.least_speed.assign(speed)
