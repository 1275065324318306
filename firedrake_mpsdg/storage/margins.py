"""Bounds that recede, on a side where the problem implies none and b levels off.

A soil holds only so much water above its residual content. The undershoot ahead of a front would
take it all, and send the head to minus infinity. But u can pass the range that it has had only in
the cells where the problem drives it on. So a bound is kept well beyond those, and recedes as they
approach it.
"""

import math

import numpy as np

from ..bounds.push import Push
from ..pointwise.dependencies import Changes, depends_on, is_linear
from ..problem.limits import EMPTY, Limits
from ..space.discretisation import Discretisation

#: b is looked at so far from the range of u, in units of its size.
_DISTANCES = 2.0 ** np.arange(-10, 41)
#: It levels off if it has changed by this part of the whole at the distance with this number.
#: A clay, whose water content falls as the power −0.09 of the head, just does.
_LEVELLED = 2 / 3
_FAR = 30
#: A bound lies where b has made the first part of that change. It recedes when a driven cell has
#: made the second, so a step may use the difference.
_BOUND = 0.75
_RECEDES = 0.25
#: A change by this part of b is rounding.
_ROUNDING = 1e-13
_SIGNS = (-1, 1)


class Margins:
    """Call `take_in` with each u that the user gives, and `follow` before each step.

    Attributes
    ----------
    limits : Limits
        An end is infinite if b does not level off on that side.
    """

    def __init__(self, space: Discretisation) -> None:
        problem = space.problem
        self._cells = problem.cells
        self._possible = not is_linear(problem.storage, problem.u)
        self._timed = depends_on(problem.storage, problem.t)
        self._values = problem.sampler([problem.storage], problem.cells.element.nodes)
        self._push = Push(space, ambients=False)
        self._driven: dict[int, np.ndarray] = {}
        self.limits = Limits()
        # The range that u has had a right to, and how far that may go before `limits` must move.
        self._reach = EMPTY
        self._allowed = EMPTY

    def notice(self, changes: Changes) -> None:
        self._push.notice(changes)
        if changes.touch(self._push.inputs):
            self._driven = {}

    def take_in(self, values: Limits) -> None:
        self._reach |= values
        self._allowed = EMPTY
        self.limits = Limits()

    def follow(self, u: np.ndarray, bounds: Limits, data: Limits, time: float) -> bool:
        """Collective. Look at the sides on which `bounds` have none; say whether `limits` moved."""
        self._reach |= data
        if not self._possible or math.isfinite(bounds.width):
            return False
        limits = list(self.limits)
        allowed = list(self._allowed)
        for side, sign in enumerate(_SIGNS):
            if math.isfinite(bounds[side]):
                continue
            driven = -math.inf
            if math.isfinite(limits[side]):
                # The node that lags most shows where the cell is, whatever its undershoot.
                lagging = (sign * u[self._driven_cells(sign, time)]).min(axis=1)
                driven = self._cells.max(lagging)
            end = sign * max(sign * self._reach[side], driven)
            self._reach |= end, end
            full = driven >= sign * limits[side]
            if self._timed or full or sign * end > sign * allowed[side]:
                limits[side], allowed[side] = self._beyond(end, sign, time)
                if full and limits[side] == end:
                    # b has no room left, and it is not for a bound to hide that.
                    limits[side] = allowed[side] = sign * math.inf
        moved = Limits(*limits) != self.limits
        self.limits = Limits(*limits)
        self._allowed = Limits(*allowed)
        return moved

    def _driven_cells(self, sign: int, time: float) -> np.ndarray:
        """Collective. Those in which a constant u, at either end of its range, goes that way."""
        if sign not in self._driven or self._push.changes_in_time:
            driven = np.zeros(self._cells.count, dtype=bool)
            for level in (*self._reach, self.limits[sign > 0]):
                if (rates := self._push.rates(level, sign, time)) is not None:
                    driven |= rates > 0
            self._driven[sign] = np.flatnonzero(driven)
        return self._driven[sign]

    @np.errstate(all="ignore")
    def _beyond(self, end: float, sign: int, time: float) -> tuple[float, float]:
        """Collective. A bound beyond `end`, and how far u may go before that must recede."""
        self._driven.pop(sign, None)
        cells = self._cells
        levels = end + sign * (self._reach.size or 1.0) * np.append(0, _DISTANCES)
        # The numbers of the levels, for each node that has room; and whether any has none.
        bounds, allowed, spent = [], [], False
        for _, (b,) in self._values.chunks(self._values.enough(cells.volumes()), levels, time):
            change = sign * (b - b[0])
            whole = change[-1]
            rounding = _ROUNDING * abs(b[0])
            rises = (np.diff(change, axis=0) >= -rounding).all(axis=0) & np.isfinite(whole)
            levels_off = rises & (change[1 + _FAR] >= _LEVELLED * whole - rounding)
            has_room = levels_off & (whole > rounding)
            spent |= bool((levels_off & ~has_room).any())
            bounds.append((change < _BOUND * whole).sum(axis=0)[has_room])
            allowed.append((change < _RECEDES * whole).sum(axis=0)[has_room] - 1)
        nearest = cells.min(np.concatenate(bounds))
        if nearest < math.inf:
            return float(levels[int(nearest)]), float(
                levels[int(cells.min(np.concatenate(allowed)))]
            )
        return (end, end) if cells.any(spent) else (sign * math.inf, sign * math.inf)

    def memory(self) -> list[float]:
        """What a restart needs."""
        return [*self.limits, *self._reach, *self._allowed]

    def restore(self, memory: list[float]) -> None:
        """Take back what `memory` gave."""
        self.limits, self._reach, self._allowed = (Limits(*memory[k : k + 2]) for k in (0, 2, 4))
        self._driven = {}
