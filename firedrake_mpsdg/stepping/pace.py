"""Keeps automatic steps short enough to follow coefficients and data that depend on t."""

import math
from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl

from .._types import Constant, Expr, Function
from ..pointwise.dependencies import Watch, depends_on, inputs, largest_parts, nodes, substitute
from ..pointwise.separation import varies_in_space
from ..semidiscrete.system import System
from .stretch import Stretch
from .switches import Switches

#: So many steps are judged at once, which NumPy does at little more than the cost of one.
_WINDOW = 16
#: A verdict serves until the step that is asked for has grown by this factor, so that a step that
#: creeps up is not judged each time.
_REJUDGED_GROWTH = 1.3
#: A verdict reaches this part of a step further, so that rounding does not cut off its last step.
_OVERREACH = 1e-6
#: Over a step, a parabola must match each signal to this part of its range. A third-order
#: scheme integrates a parabola exactly, so the rest is about its error.
_TOLERANCE = 1e-4
#: A misfit below this part of a signal's size is rounding, even if the signal has no range yet.
_ROUNDING = 1e-12
#: The point at which they are compared: no simple fraction, so that no period hides there.
_PROBE = (3 - math.sqrt(3)) / 6
#: A jump that `Switches` does not know is crossed by a step that has been halved this often.
_HALVINGS = 20
#: Halving also ends at this many units in the last place of t, which keep the samples apart.
_LEAST_PLACES = 1e3
#: Data that fall by this factor within the shortest step have a pole. Smooth ones hardly change.
_FALL_FROM_POLE = 2
#: Stages keep this many units in the last place of t away from a switch. Their times are rounded,
#: and a kernel may round a comparison differently from NumPy.
_CLEARANCE = 4
#: The least clearance, for a switch at t = 0. Powers of it such as t⁻⁵ are still finite.
_LEAST_CLEARANCE = 1e-60


def _varies_by_place(expression: Expr, u: Function) -> bool:
    return any(node is u or varies_in_space(node, u) for node in nodes(expression))


def _factors(expression: Expr, t: Constant, u: Function) -> Iterator[Expr]:
    """The largest scalar parts that depend on t alone."""

    def in_time_alone(part: Expr) -> bool:
        return part is not t and depends_on(part, t) and not _varies_by_place(part, u)

    return largest_parts(expression, in_time_alone)


def _with_fronts_held(expression: Expr, t: Constant, u: Function, held: Constant) -> Expr:
    """The expression with `held` for t in each condition that also depends on x or u."""
    fronts = {
        test: substitute(test, t, held)
        for test in nodes(expression)
        if isinstance(test, ufl.classes.Condition) and _varies_by_place(test, u)
    }
    return ufl.replace(expression, fronts) if fronts else expression


def _shortest(t: float, dt: float) -> float:
    """Where halving `dt` ends."""
    return max(dt / 2**_HALVINGS, _LEAST_PLACES * math.ulp(t))


class Pace:
    """Stability alone would let a step pass over whole periods of a source, or over a switch.

    The signals are the expressions at the centres of cells and walls, and their parts in t alone.
    A front that moves, as in `x < t`, jumps somewhere in every step, and is held still for this.
    """

    def __init__(self, system: System) -> None:
        problem = system.problem
        t = problem.t
        u = problem.u
        self._system = system
        self._cells = problem.cells
        volumes = self._cells.volumes()
        in_cells = problem.stored, problem.diffusivity, problem.flux, problem.source
        wholes = [(part, volumes) for part in in_cells]
        for condition, walls in zip(problem.bcs, problem.walls, strict=True):
            wholes += [(part, walls) for part in condition.data.values()]
        factors = dict.fromkeys(part for whole, _ in wholes for part in _factors(whole, t, u))
        signals = [(part, volumes) for part in factors]
        self._held = fd.Constant(0.0)
        for whole, sites in wholes:
            signal = _with_fronts_held(whole, t, u, self._held)
            if signal not in factors and depends_on(signal, t):
                signals.append((signal, sites))
        centre = self._cells.element.centre
        self._signals = [
            (problem.sampler([signal], centre, sites.on_face), sites) for signal, sites in signals
        ]
        # The largest range that each signal has shown, summed over its points.
        self._ranges = np.zeros(len(self._signals))
        self._switches = Switches(problem)
        watched = inputs(*[signal for signal, _ in signals], besides=(u, t, self._held))
        self._watch = Watch(watched, self._cells.comm)
        # The verdict: of the step `_asked`, `_allowed` follows the data from `_since` to `_until`.
        self._since = -math.inf
        self._until = -math.inf
        self._asked = 0.0
        self._allowed = 0.0

    def forget(self) -> None:
        """Collective. After the user has assigned data or t, drop what may no longer hold."""
        self._switches.forget()
        if self._watch.changes():
            self._watch.accept()
            self._until = -math.inf

    def memory(self) -> list[float]:
        """What a restart needs."""
        return [self._until, self._asked, self._allowed, *self._ranges.tolist()]

    def restore(self, memory: list[float]) -> None:
        """Take back what `memory` gave, unless the problem has changed."""
        if len(memory) == len(self.memory()):
            self._until, self._asked, self._allowed, *self._ranges[:] = memory
            self._since = self._system.problem.t.values().item()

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
        # Stages go no further than `stop`, and the step's result counts as that at `end`.
        stop = end = t_end
        while (switch := self._switches.first(searched, reach + clearance(reach))) < math.inf:
            before = switch - clearance(switch)
            after = switch + clearance(switch)
            if start < before:
                dt = min(dt, before - start)
                stop = min(before, t_end)
                end = t_end if t_end <= after else before
                break
            if after < t_end and not self._is_singular(after, dt):
                start = after
                self._until = -math.inf
            # The search goes on one unit in the last place later, where the next switch may be.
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
        return not (first / _FALL_FROM_POLE <= later).all()

    def _sampled(self, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Collective. The number of each signal, with its values [time, point] in chunks."""
        state = self._system.valid_range.high or self._system.valid_range.low
        for row, (sampler, sites) in enumerate(self._signals):
            for _, (values,) in sampler.chunks(sampler.enough(sites), state, times):
                yield row, np.moveaxis(values, -3, 0).reshape(len(times), -1)

    def _longest(self, t: float, dt: float) -> float:
        """Collective. The longest step from `t` that follows the data, if it is below `dt`."""
        covered = self._since <= t and t + min(dt, self._allowed) <= self._until
        if dt > _REJUDGED_GROWTH * self._asked or not covered:
            self._since = t
            self._held.assign(t)
            step = dt
            shortest = _shortest(t, dt)
            while not (count := self._followed(t, step)) and step > shortest:
                step /= 2
            self._until = t + (count + _OVERREACH) * step
            self._asked = dt
            self._allowed = step
        return self._allowed if self._allowed < self._asked else math.inf

    @np.errstate(invalid="ignore", over="ignore")
    def _followed(self, t: float, dt: float) -> int:
        """Collective. How many steps of the window follow the data before one does not."""
        # The start, the middle and the probe of each step, and then the end of the last.
        times = t + dt * (np.arange(_WINDOW + 1)[:, None] + [0, 0.5, _PROBE]).ravel()[:-2]
        # Lagrange's weights at the probe, for the values at a step's start, middle and end.
        start = 2 * (_PROBE - 0.5) * (_PROBE - 1)
        middle = 4 * _PROBE * (1 - _PROBE)
        end = 1 - start - middle
        # The misfit at the probe, from the values at a step's start, middle, probe and end.
        stencil = np.zeros((_WINDOW, len(times)))
        for step in range(_WINDOW):
            stencil[step, 3 * step : 3 * step + 4] = -start, -middle, 1, -end
        # The three are parts of one array, so that one reduction serves them all.
        sums = np.zeros((len(self._signals), _WINDOW + 2))
        misfits, ranges, sizes = _columns(sums)
        for row, values in self._sampled(times):
            spread = (values.max(axis=0) - values.min(axis=0)).sum()
            if np.isfinite(spread):
                misfits[row] += abs(stencil @ values).sum(axis=1)
                ranges[row] += spread
                sizes[row] += abs(values[0]).sum()
                continue
            # Data may be undefined beyond the end of the run.
            undefined = ~np.isfinite(values)
            judged = (stencil != 0) @ undefined == 0
            misfits[row] += (abs(stencil @ np.where(undefined, 0, values)) * judged).sum(axis=1)
            values = np.where(undefined, np.nan, values)
            ranges[row] += np.nansum(np.fmax.reduce(values) - np.fmin.reduce(values))
            sizes[row] += np.nansum(abs(values[0]))
        misfits, ranges, sizes = _columns(self._cells.sum(sums))
        self._ranges = np.maximum(self._ranges, ranges)
        allowed = _TOLERANCE * self._ranges + _ROUNDING * sizes
        follows = (misfits <= allowed[:, None]).all(axis=0)
        return _WINDOW if follows.all() else int(np.argmin(follows))


def _columns(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of each signal's misfits in the steps of the window, of its range and of its size."""
    return sums[:, :_WINDOW], sums[:, _WINDOW], sums[:, _WINDOW + 1]
