"""Where |f'(u)| is largest, for the Lax–Friedrichs fluxes."""

from typing import Any

import numpy as np
import ufl

from ..pointwise.dependencies import derivative, is_zero
from ..pointwise.sampler import Sampler
from ..problem.problem import ConvectionDiffusionProblem
from .ddg import DDG
from .fluxes import PEAKS, Fluxes


class WaveSpeed:
    """Sets `peaks` and `least_speed` of `fluxes`.

    For a non-convex f, the largest speed between two traces may lie at neither. It then lies at a
    maximum of |f'·n|; these are found here, once for a range of u. If there are too many, or they
    differ from facet to facet, the global speed stands in.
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
        """The states at which a component of f' has a maximum of its size."""
        volumes, states = self._cells.volumes(), np.linspace(low, high, 129)
        speeds = self._largest(self._parts, volumes, states, time)
        noise = 1e-12 * speeds.max()
        # A maximum may also hide between an end and the next sample.
        slopes = np.diff(speeds, prepend=-np.inf, append=-np.inf)
        found = (slopes[:, :-1] > noise) & (slopes[:, 1:] <= noise)
        found[:, [0, -1]] &= self._parts.uniform
        peaks: list[float] = []
        for component, index in zip(*np.nonzero(found), strict=True):
            finer, best = states, index
            for _ in range(6 if self._parts.uniform else 4):
                finer = np.linspace(finer[max(best - 1, 0)], finer[: best + 2][-1], 17)
                values = self._largest(self._parts, volumes, finer, time)[component]
                best = np.argmax(values)
            inner = 0 < index < len(states) - 1 or values[best] > speeds[component, index] + noise
            if inner and all(abs(finer[best] - peak) > 1e-6 * (high - low) for peak in peaks):
                peaks.append(float(finer[best]))
        return peaks

    def _one_shape(self, states: np.ndarray, time: Any) -> bool:
        """Whether f'·n is a multiple of one function of u on all facets."""
        if not self._parts.uniform:
            return False
        (values,) = self._parts(self._cells.volumes()[:1], states, time)
        values = np.nan_to_num(values).reshape(len(values), -1)
        return not self._cells.any(values.size and np.linalg.matrix_rank(values) > 1)

    def _missed(self, states: np.ndarray, peaks: list[float], time: Any) -> float:
        """Zero if `peaks` serve every facet; else a speed that does."""
        count, missed, fastest = len(states), False, 0.0
        near = abs(states[1:-1, None] - peaks) <= 1.001 * (states[1] - states[0])
        for _, (values,) in self._normal.chunks(
            self._cells.faces(), np.append(states, peaks), time
        ):
            values = np.nan_to_num(abs(values[0]), posinf=0).reshape(count + len(peaks), -1)
            reach = np.maximum(values[: count - 2], values[2:count])
            for k, at_peak in enumerate(values[count:]):
                reach[near[:, k]] = np.maximum(reach[near[:, k]], at_peak)
            missed |= bool((values[1 : count - 1] > reach + 1e-6 * values.max(axis=0)).any())
            # Between samples, a smooth maximum rises by an eighth of the second difference.
            bend = abs(np.diff(values[:count], 2, axis=0)).max(axis=0)
            fastest = max(fastest, (values.max(axis=0) + bend / 8).max(initial=0))
        return self._cells.max(fastest) * self._cells.any(missed)

    def choose(self, low: float, high: float, time: Any = None) -> None:
        """Collective. Prepare for states from `low` to `high`."""
        if not self._needed:
            return
        peaks, speed = [], 0.0
        if not self._fluxes.convex_speed and low < high:
            peaks, states = self._peaks(low, high, time), np.linspace(low, high, 33)
            speed = 0.0 if self._one_shape(states, time) else self._missed(states, peaks, time)
        for constant, peak in zip(self._fluxes.peaks, peaks + [low] * PEAKS, strict=False):
            constant.assign(peak)
        if self._global or len(peaks) > PEAKS:
            states = np.array([low, high, *peaks])
            speed = max(speed, self._largest(self._normal, self._cells.faces(), states, time).max())
        self._fluxes.least_speed.assign(speed)
