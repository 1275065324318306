"""Keeps automatic steps short enough to follow coefficients and data that depend on t."""

import math
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..pointwise.dependencies import depends_on, largest_parts, nodes, substitute
from ..pointwise.separation import varies_in_space
from ..semidiscrete.system import System
from .stretch import Stretch
from .switches import Switches

#: So many steps are judged at once.
_WINDOW = 16
#: Over a step, a parabola must match each signal to this part of its range.
_TOLERANCE = 1e-4
#: The point at which they are compared: no simple fraction, so that no period hides there.
_PROBE = (3 - math.sqrt(3)) / 6
#: A jump that `Switches` does not know is crossed by a step that has been halved this often.
_HALVINGS = 20
#: Stages keep this many units in the last place of t away from a switch. Their times are rounded,
#: and a kernel may round a comparison differently from NumPy.
_CLEARANCE = 4
#: The least clearance, for a switch at t = 0. Powers of it such as t⁻⁵ are still finite.
_LEAST_CLEARANCE = 1e-60


def _factors(expression: Any, t: Any, u: Any) -> Iterator[Any]:
    """The largest scalar parts that depend on t alone."""

    def in_time_alone(part: Any) -> bool:
        placed = any(node is u or varies_in_space(node, u) for node in nodes(part))
        return part is not t and depends_on(part, t) and not placed

    return largest_parts(expression, in_time_alone)


def _shortest(t: float, dt: float) -> float:
    """Where halving `dt` ends. A thousand units in the last place keep the samples apart."""
    return max(dt / 2**_HALVINGS, 1e3 * math.ulp(t))


class Pace:
    """Stability alone would let a step pass over whole periods of a source, or over a switch.

    The signals are the expressions at the centres of cells and walls, and their parts in t alone.
    A front that moves, as in `x < t`, jumps somewhere in every step, and is held still for this.
    """

    def __init__(self, system: System) -> None:
        self._system, problem = system, system.problem
        self._cells, t, u = problem.cells, problem.t, problem.u
        volumes, centre = self._cells.volumes(), self._cells.element.centre
        wholes = [(part, volumes) for part in (problem.diffusivity, problem.flux, problem.source)]
        for condition, walls in zip(problem.bcs, problem.walls, strict=True):
            wholes += [(part, walls) for part in condition.data.values()]
        factors = dict.fromkeys(part for whole, _ in wholes for part in _factors(whole, t, u))
        signals = [(part, volumes) for part in factors]
        self._held = fd.Constant(0.0)
        for whole, sites in wholes:
            fronts = {
                test: substitute(test, t, self._held)
                for test in nodes(whole)
                if isinstance(test, ufl.classes.Condition)
                and any(part is u or varies_in_space(part, u) for part in nodes(test))
            }
            whole = ufl.replace(whole, fronts) if fronts else whole
            signals += [(whole, sites)] * (whole not in factors and depends_on(whole, t))
        self._signals = [(problem.sampler([p], centre, at.on_face), at) for p, at in signals]
        self._ranges = np.zeros(len(self._signals))
        self._switches = Switches(problem)
        self.forget()

    def forget(self) -> None:
        """Judge the next step anew."""
        self._until, self._asked, self._allowed = -math.inf, 0.0, 0.0
        self._switches.forget()

    def memory(self) -> list[float]:
        """What a restart needs."""
        return [self._until, self._asked, self._allowed, *self._ranges.tolist()]

    def restore(self, memory: list[float]) -> None:
        """Take back what `memory` gave, unless the problem has changed."""
        if len(memory) == 3 + len(self._ranges):
            self._until, self._asked, self._allowed, *self._ranges[:] = memory

    def stretch(self, t: float, dt: float, t_end: float, run: tuple[float, float]) -> Stretch:
        """Collective. Where a step of about `dt` from `t` may lie, if it must stop at `t_end`.

        One step ends just before a switch and the next starts just after it, so that no stage sees
        the wrong side. The time between them is no more than the rounding of t.

        `run` holds the time at which the evolution began, and that at which this run ends.
        """
        origin, horizon = run
        dt = min(dt, horizon - origin)
        if not self._signals or dt == math.inf:
            return Stretch(t, t_end - t, t_end)

        def clearance(time: float) -> float:
            return max(_CLEARANCE * math.ulp(max(abs(origin), abs(time))), _LEAST_CLEARANCE)

        reach = horizon if horizon < math.inf else t + _WINDOW * dt
        start = searched = t
        stop = end = t_end
        while (switch := self._switches.first(searched, reach + clearance(reach))) < math.inf:
            before, after = switch - clearance(switch), switch + clearance(switch)
            if start < before:
                dt = min(dt, before - start)
                stop = min(before, t_end)
                end = t_end if t_end <= after else before
                break
            if after < t_end and not self._is_singular(after, dt):
                start = after
                self._until = -math.inf
            searched = switch + clearance(switch) / _CLEARANCE
            if after >= t_end:
                break
        return Stretch(start, stop - start, end, self._longest(start, dt))

    def _is_singular(self, t: float, dt: float) -> bool:
        """Collective. Whether data fall from a pole at `t`, as 1/√t does. No stage may be there."""
        self._held.assign(t)
        times = np.array([t, t + _shortest(t, dt)])
        sizes = np.zeros((len(self._signals), 2))
        for row, values in self._sampled(times):
            sizes[row] += abs(values).sum(axis=1)
        first, later = self._cells.sum(sizes).T
        return not (first / 2 <= later).all()

    def _sampled(self, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Collective. The number of each signal, with its values [time, point] in chunks."""
        state = self._system.valid_range.high or self._system.valid_range.low
        for row, (sampler, sites) in enumerate(self._signals):
            for _, (values,) in sampler.chunks(sampler.enough(sites), state, times):
                yield row, np.moveaxis(values, -3, 0).reshape(len(times), -1)

    def _longest(self, t: float, dt: float) -> float:
        """Collective. The longest step from `t` that follows the data, if it is below `dt`."""
        if dt > 1.3 * self._asked or t + min(dt, self._allowed) > self._until:
            self._held.assign(t)
            step, shortest = dt, _shortest(t, dt)
            while not (count := self._followed(t, step)) and step > shortest:
                step /= 2
            self._until, self._asked, self._allowed = t + (count + 1e-6) * step, dt, step
        return self._allowed if self._allowed < self._asked else math.inf

    def _followed(self, t: float, dt: float) -> int:
        """Collective. How many steps of the window follow the data before one does not."""
        times = t + dt * (np.arange(_WINDOW + 1)[:, None] + [0, 0.5, _PROBE]).ravel()[:-2]
        start, middle = 2 * (_PROBE - 0.5) * (_PROBE - 1), 4 * _PROBE * (1 - _PROBE)
        end = 1 - start - middle
        sums = np.zeros((len(self._signals), _WINDOW + 2))
        for row, values in self._sampled(times):
            # Data may be undefined beyond the end of the run.
            values = np.where(np.isfinite(values), values, np.nan)
            parabola = start * values[:-1:3] + middle * values[1::3] + end * values[3::3]
            sums[row, :-2] += np.nansum(abs(values[2::3] - parabola), axis=1)
            sums[row, -2] += np.nansum(np.fmax.reduce(values) - np.fmin.reduce(values))
            sums[row, -1] += np.nansum(abs(values[0]))
        sums = self._cells.sum(sums)
        self._ranges = np.maximum(self._ranges, sums[:, -2])
        allowed = _TOLERANCE * self._ranges + 1e-12 * sums[:, -1]
        return int(np.cumprod((sums[:, :-2] <= allowed[:, None]).all(axis=0)).sum())
