"""Where |f'(u)| is largest, for the Lax–Friedrichs fluxes."""

import numpy as np
import ufl

from ..mesh.cells import Sites
from ..pointwise.dependencies import derivative, is_zero
from ..pointwise.sampler import Sampler, Times
from ..problem.problem import ConvectionDiffusionProblem
from .ddg import DDG
from .fluxes import PEAKS, Fluxes

#: The values of u at which the search for maxima starts. A peak between two of them may hide.
_SEARCH_SAMPLES = 129
#: Each round puts this many between the neighbours of the best, which narrows the search eightfold.
_ROUND_SAMPLES = 17
#: The number of rounds. It is smaller if f' varies in space, as each then samples the whole mesh.
_ROUNDS = 6
_ROUNDS_IF_PLACED = 4
#: The values of u at which the maxima are checked on every facet, which is dearer than the search.
_CHECK_SAMPLES = 33
#: Speeds that differ by this part of the largest are equal but for rounding.
_ROUNDING = 1e-12
#: Maxima are told apart, and missed ones noticed, down to this part of the range or of the speed.
_RESOLUTION = 1e-6


class WaveSpeed:
    """Sets `peaks` and `least_speed` of `fluxes`.

    For a non-convex f, the largest speed between two traces may lie at neither. It then lies at a
    maximum of |f'·n|; these are found here, once for a range of u. If there are too many, or they
    differ from facet to facet, the global speed stands in.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, fluxes: Fluxes) -> None:
        self._cells = problem.cells
        self._fluxes = fluxes
        self._global = method.lax_friedrichs == "global"
        self._needed = not is_zero(fluxes.velocity) and (self._global or not fluxes.convex_speed)
        if self._needed:
            rule = method.rule(problem.cells.element)
            velocity = derivative(problem.flux, problem.u)
            self._velocity = problem.sampler([velocity], rule)
            normal = ufl.as_vector([ufl.dot(fluxes.velocity, fluxes.n)])
            self._normal = problem.sampler([normal], rule, True)

    def _largest(
        self, sampler: Sampler, sites: Sites, samples: np.ndarray, time: Times
    ) -> np.ndarray:
        """The largest size over the mesh, as an array [component, sample]."""
        chunks = sampler.chunks(sampler.enough(sites), samples, time)
        parts = [np.fmax.reduce(abs(values), axis=(2, 3), initial=0) for _, (values,) in chunks]
        return np.max(self._cells.comm.allgather(np.max(parts, axis=0)), axis=0)

    def _peaks(self, low: float, high: float, time: Times) -> list[float]:
        """The values of u at which a component of f' has a maximum of its size."""
        volumes = self._cells.volumes()
        samples = np.linspace(low, high, _SEARCH_SAMPLES)
        speeds = self._largest(self._velocity, volumes, samples, time)
        noise = _ROUNDING * speeds.max()
        # A maximum may also hide between an end and the next sample.
        slopes = np.diff(speeds, prepend=-np.inf, append=-np.inf)
        found = (slopes[:, :-1] > noise) & (slopes[:, 1:] <= noise)
        found[:, [0, -1]] &= self._velocity.uniform
        peaks: list[float] = []
        for component, index in zip(*np.nonzero(found), strict=True):
            finer = samples
            best = index
            for _ in range(_ROUNDS if self._velocity.uniform else _ROUNDS_IF_PLACED):
                around = finer[max(best - 1, 0) : best + 2]
                finer = np.linspace(around[0], around[-1], _ROUND_SAMPLES)
                values = self._largest(self._velocity, volumes, finer, time)[component]
                best = np.argmax(values)
            inner = 0 < index < len(samples) - 1 or values[best] > speeds[component, index] + noise
            new = all(abs(finer[best] - peak) > _RESOLUTION * (high - low) for peak in peaks)
            if inner and new:
                peaks.append(float(finer[best]))
        return peaks

    def _one_shape(self, samples: np.ndarray, time: Times) -> bool:
        """Whether f'·n is a multiple of one function of u on all facets."""
        if not self._velocity.uniform:
            return False
        (values,) = self._velocity(self._cells.volumes()[:1], samples, time)
        values = np.nan_to_num(values).reshape(len(values), -1)
        return not self._cells.any(values.size and np.linalg.matrix_rank(values) > 1)

    def _missed(self, samples: np.ndarray, peaks: list[float], time: Times) -> float:
        """Zero if `peaks` serve every facet; else a speed that does."""
        count = len(samples)
        missed = False
        fastest = 0.0
        # Which peaks lie between the neighbours of each inner sample, with a margin for rounding.
        near = abs(samples[1:-1, None] - peaks) <= 1.001 * (samples[1] - samples[0])
        for _, (values,) in self._normal.chunks(
            self._cells.faces(), np.append(samples, peaks), time
        ):
            values = np.nan_to_num(abs(values[0]), posinf=0).reshape(count + len(peaks), -1)
            reach = np.maximum(values[: count - 2], values[2:count])
            for k, at_peak in enumerate(values[count:]):
                reach[near[:, k]] = np.maximum(reach[near[:, k]], at_peak)
            margin = _RESOLUTION * values.max(axis=0)
            missed |= bool((values[1 : count - 1] > reach + margin).any())
            # Between samples, a smooth maximum rises by an eighth of the second difference.
            bend = abs(np.diff(values[:count], 2, axis=0)).max(axis=0)
            fastest = max(fastest, (values.max(axis=0) + bend / 8).max(initial=0))
        return self._cells.max(fastest) if self._cells.any(missed) else 0.0

    def choose(self, low: float, high: float, time: Times = None) -> None:
        """Collective. Prepare for values of u from `low` to `high`."""
        if not self._needed:
            return
        peaks = []
        speed = 0.0
        if not self._fluxes.convex_speed and low < high:
            peaks = self._peaks(low, high, time)
            samples = np.linspace(low, high, _CHECK_SAMPLES)
            speed = 0.0 if self._one_shape(samples, time) else self._missed(samples, peaks, time)
        # The constants that are left over get `low`, which adds no speed.
        for constant, peak in zip(self._fluxes.peaks, peaks + [low] * PEAKS, strict=False):
            constant.assign(peak)
        if self._global or len(peaks) > PEAKS:
            samples = np.array([low, high, *peaks])
            speed = max(
                speed, self._largest(self._normal, self._cells.faces(), samples, time).max()
            )
        self._fluxes.least_speed.assign(speed)
