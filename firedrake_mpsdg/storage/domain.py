"""The values of u for which a storage law increases, and the refusal of those for which not."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from ..errors import InputError, MPSError
from ..pointwise.dependencies import derivative, is_linear, substitute
from ..pointwise.separation import is_placed
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from ..space.switches import sharp_switches, smooth_switches

#: b is looked at for so many equally spaced values of u; for fewer if that takes the whole mesh.
_LEVELS = 257
_LEVELS_IF_PLACED = 17
#: A line needs only its ends, and a point between them to tell it from a corner.
_LEVELS_IF_LINEAR = 3
#: A switch is known to this part of its value, and to the second number if it is zero.
_LAST_PLACES = 1e-14
_NEAR_ZERO = 1e-200
#: The slope on each side of a switch is taken this part of the range away from it.
_BESIDE = 1e-9
#: The least capacity is looked for this far away, where the stiffness no longer feels the switch.
_CLEAR = 2e-4
#: Beyond the domain, a fault is first looked for within this part of its width.
_NEARBY = 1e-3
#: A change by this part of all that b gains, within the last places of u, is a jump.
_JUMP = 1e-3
#: A fall by this part of b is rounding.
_ROUNDING = 1e-14
#: The end of the domain is narrowed down so many times, each by the number of levels.
_ROUNDS = 8

_REMEDY = "If u should never get there, give `bounds` that say so."
_NOT_FINITE = f"is NaN or infinite in {{where}}, at u = {{u}}. {_REMEDY}"
_NOT_INCREASING = (
    "does not increase with u in {where}, at u = {u}. Where it is flat, as in a saturated soil, "
    f"add a small multiple of u. {_REMEDY}"
)
_JUMPS = (
    "jumps in {where}, at u = {u}. Spread the jump over an interval, which may be very narrow: "
    "L * min_value(max_value((u - start) / width, 0), 1)."
)


def _near(switch: Any) -> Any:
    """A distance that is sure to pass a switch, as a number or as UFL."""
    return _LAST_PLACES * abs(switch) + _NEAR_ZERO


class Domain:
    """Looks at b for even values of u, and on both sides of each switch in its formula."""

    def __init__(self, problem: ConvectionDiffusionProblem) -> None:
        u = problem.u
        b = problem.storage
        nodes = problem.cells.element.nodes
        self._cells = problem.cells
        self._values = problem.sampler([b, derivative(b, u)], nodes)
        self._count = _LEVELS if self._values.uniform else _LEVELS_IF_PLACED
        if is_linear(b, u):
            self._count = _LEVELS_IF_LINEAR
        switches = [ufl.as_ufl(s) for s in sharp_switches(b, u) + smooth_switches(b, u)]
        self._uniform = problem.sampler([s for s in switches if not is_placed(s, u)], nodes)
        # These take the distance from a switch that varies in space in the place of u.
        self._placed = []
        for switch in (s for s in switches if is_placed(s, u)):
            sides = [substitute(b, u, switch + sign * _near(switch)) for sign in (-1, 1)]
            slope = substitute(derivative(b, u), u, switch + u)
            self._placed.append(problem.sampler([switch, *sides, slope], nodes))
        #: The u at which the capacity was least, in the last `largest`.
        self.softest = 0.0

    def largest(self, taken: Limits, wanted: Limits, u: np.ndarray, time: float) -> Limits:
        """Collective. As much of `wanted` as b increases on, which must hold `taken`."""
        wanted |= taken
        faults = self._faults(wanted, time)
        if not self._cells.any(bool(faults)):
            return wanted
        self.require(taken, u, time)
        low, high = (self._end(*ends, time) for ends in zip(taken, wanted, strict=True))
        self._faults(Limits(low, high), time)
        return Limits(low, high)

    def require(
        self, values: Limits, u: np.ndarray, time: float, kind: type[MPSError] = InputError
    ) -> None:
        """Collective. Refuse a law that does not increase over these values.

        If it is the same everywhere, the cell is named in which `u` comes nearest to the fault.
        """
        cells = self._cells
        own = [
            (level, cells.locate(cell), text) for level, cell, text in self._faults(values, time)
        ]
        if faults := [fault for part in cells.comm.allgather(own) for fault in part]:
            level, where, text = min(faults)
            if self._values.uniform:
                where = cells.locate_largest(cells.volumes(), -abs(u - level).min(axis=1))
            raise kind("The storage " + text.format(where=where, u=f"{level:.6g}"))

    def refuse_beyond(
        self, domain: Limits, reached: Limits, u: np.ndarray, time: float, kind: type[MPSError]
    ) -> None:
        """Collective. Name the fault that ends `domain`, where u has passed it."""
        reach = _NEARBY * domain.width
        nearby = Limits(domain.low - reach, domain.high + reach)
        for values in (nearby.clip(reached), reached):
            self.require(domain | values, u, time, kind)

    def _end(self, good: float, wanted: float, time: float) -> float:
        """Collective. How far b increases from `good` towards `wanted`."""
        cells = self._cells
        sign = 1 if wanted > good else -1
        for _ in range(_ROUNDS):
            span = Limits(*sorted((good, wanted)))
            first = cells.min([sign * level for level, _, _ in self._faults(span, time)])
            if first == np.inf or not span.width:
                return wanted
            gap = span.width / (self._count - 1)
            wanted = sign * first
            good = sign * max(sign * good, first - gap)
            # Most laws that end do so at zero.
            to_zero = Limits(*sorted((good, 0.0)))
            if sign * good < 0 <= sign * wanted and not cells.any(len(self._faults(to_zero, time))):
                good = 0.0
        return good

    @np.errstate(all="ignore")
    def _faults(self, values: Limits, time: float) -> list[tuple[float, int, str]]:
        """Collective. This rank's faults: each a value of u, a cell, and what is wrong there."""
        volumes = self._cells.volumes()
        levels = np.linspace(*values, self._count)
        faults: list[tuple[float, int, str]] = []
        least = [(np.inf, values.low)]
        gain = [0.0]

        def note(bad: np.ndarray, at: np.ndarray, rows: slice, text: str) -> None:
            """Keep the lowest and the highest of the `bad` ones [level, cell, node]."""
            if bad.any():
                found = np.broadcast_to(at, bad.shape)[bad]
                cells = rows.start + np.nonzero(bad)[1]
                faults.extend((found[k], cells[k], text) for k in (found.argmin(), found.argmax()))

        def note_least(slopes: np.ndarray, at: np.ndarray) -> None:
            if (positive := slopes > 0).any():
                k = slopes[positive].argmin()
                least.append((slopes[positive][k], np.broadcast_to(at, slopes.shape)[positive][k]))

        at = levels[:, None, None]
        for rows, (b, slopes) in self._values.chunks(self._values.enough(volumes), levels, time):
            note(~np.isfinite(b), at, rows, _NOT_FINITE)
            rise = np.diff(b, axis=0)
            # A slope too small to show in b still counts, and so does a zero at one value of u.
            flat = (rise <= 0) & ~(slopes[1:] > 0) & ~(slopes[:-1] > 0) & (values.width > 0)
            note(
                flat | (rise < -_ROUNDING * abs(b[1:])),
                (at[1:] + at[:-1]) / 2,
                rows,
                _NOT_INCREASING,
            )
            note(slopes < 0, at, rows, _NOT_INCREASING)
            note_least(slopes, at)
            gain.append(np.fmax.reduce(b[-1] - b[0], None, initial=0))
        jump = _JUMP * self._cells.max(gain)
        offsets = np.array([-_CLEAR, _CLEAR, -_BESIDE, _BESIDE]) * values.width
        for rows, switch, before, after, slopes in self._around_switches(values, offsets, time):
            at = switch + offsets[:, None, None]
            inside = (values.low < at) & (at < values.high)
            note(inside & (abs(after - before) > jump), switch, rows, _JUMPS)
            note(inside & (slopes < 0), at, rows, _NOT_INCREASING)
            note_least(np.where(inside, slopes, np.nan)[:2], at[:2])
        self.softest = float(min(self._cells.comm.allgather(min(least)))[1])
        return faults

    def _around_switches(
        self, values: Limits, offsets: np.ndarray, time: float
    ) -> Iterator[tuple[Any, ...]]:
        """Collective. Rows of cells, a switch, b on each side of it, and slopes at `offsets`."""
        cells = self._cells
        volumes = cells.volumes()
        if not values.width:
            return
        for switch in map(cells.max, self._uniform(volumes[:1], 0.0, time)):
            if values.holds((switch, switch)):
                levels = switch + np.append(_near(switch) * np.array([-1, 1]), offsets)
                sites = self._values.enough(volumes)
                for rows, (b, slopes) in self._values.chunks(sites, levels, time):
                    yield rows, switch, b[0], b[1], slopes[2:]
        for sampler in self._placed:
            for rows, parts in sampler.chunks(volumes, offsets, time):
                yield rows, *parts
