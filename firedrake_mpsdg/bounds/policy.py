"""The bounds in force: those that the problem implies, or the user's own."""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, StepError, warn
from ..mesh.cells import Field
from ..pointwise.dependencies import Changes
from ..problem.conditions import Dirichlet
from ..problem.limits import EMPTY, Limits
from ..problem.mesh_checks import refuse_at
from ..space.discretisation import Discretisation
from ..space.mass import Mass
from .ledger import Ledger
from .levels import tightest_level
from .push import Push
from .wall_values import WallValues

#: The outward direction at the lower and at the upper bound.
_SIGNS = (-1, 1)
_NAMES = {-1: "lower", 1: "upper"}
#: The repair may hold back this part of u's range from a cell that the problem drives out.
#: A bound that is wrong by less does no more harm than an ordinary mesh.
_MOST_HELD_BACK = 1e-3
#: Scaling may take this part of the range from such a cell in one step.
_MOST_SCALED = 2e-3
#: A cell within this part of the range from a bound counts as held on it.
_ON_THE_BOUND = 1e-4
#: One review that finds a cell held may have met a passing front; this many in a row warn.
_STRIKES = 2
#: Dirichlet values may pass a bound by this part of their size, which evaluating them explains.
_DATA_ROUNDING = 1e-12
_CAUSES = "a source, an inflow, or a flux that converges or meets a wall"
_REMEDY = (
    "Widen that bound, make it None, or leave `bounds` out to get those that the problem implies."
)


class BoundsPolicy(abc.ABC):
    """Follows the boundary data. Subclasses say what they mean for `bounds`.

    Attributes
    ----------
    data : Limits
        The range of the Dirichlet values and Robin ambients at the times last looked at.
    out_of_date : bool
        Whether `look` must be called before the next step.
    """

    bounds: Limits

    def __init__(self, space: Discretisation, ambients: bool) -> None:
        self._cells = space.problem.cells
        self._push = Push(space, ambients)
        self._walls = WallValues(space.problem)
        self._push_stale = True
        self.changes_in_time = self._walls.moves or self._push.changes_in_time
        self.data = EMPTY
        self.out_of_date = True

    def notice(self, changes: Changes) -> None:
        self._walls.notice(changes)
        self._push.notice(changes)
        self._push_stale |= changes.touch(self._push.inputs)
        self.out_of_date = True

    def look(self, times: ArrayLike) -> None:
        """Collective. Bring `bounds` and `data` up to date for a step with these stage times."""
        if self._walls.stale or self._walls.moves:
            self.data = self._walls.range(times)
            self._meet_data(times)
        self._push_stale |= self._push.changes_in_time
        self._meet_push(times)
        self.out_of_date = self.changes_in_time

    def take_in(self, values: Limits) -> None:  # noqa: B027
        """Note the range of a state that the user gave."""

    def review(self, state: Field, bare_step: Callable[[], np.ndarray], span: float) -> None:  # noqa: B027
        """Collective. Warn of a wrong bound that scaling hides.

        `bare_step` gives the values after a step from `state` with no limiter.
        """

    def audit(
        self, excess: np.ndarray, weight: float, t: float, dt: float, span: float, ledger: Ledger
    ) -> np.ndarray | float:
        """Collective. What repairing `excess` adds to `ledger.held_back`.

        `weight` is the part of that repair which reaches the end of the step from `t`.
        """
        return 0.0

    @abc.abstractmethod
    def memory(self, held_back: np.ndarray | float) -> dict[str, Any]:
        """What a restart needs."""

    @abc.abstractmethod
    def restore(self, memory: dict[str, Any]) -> np.ndarray | float:
        """Take back what `memory` gave, and return its `held_back`."""

    @abc.abstractmethod
    def _meet_data(self, times: ArrayLike) -> None: ...

    @abc.abstractmethod
    def _meet_push(self, times: ArrayLike) -> None: ...


class ImpliedBounds(BoundsPolicy):
    """The range of all the data so far, widened to the nearest levels that u cannot pass."""

    def __init__(self, space: Discretisation) -> None:
        super().__init__(space, ambients=False)
        self.bounds = EMPTY

    def take_in(self, values: Limits) -> None:
        wider = self.bounds | values
        self._push_stale |= wider != self.bounds
        self.bounds = wider

    def memory(self, held_back: np.ndarray | float) -> dict[str, Any]:
        return {"bounds": list(self.bounds)}

    def restore(self, memory: dict[str, Any]) -> float:
        self.bounds = Limits(*memory["bounds"])
        self._walls.forget()
        self._push_stale = True
        return 0.0

    def _meet_data(self, times: ArrayLike) -> None:
        self.take_in(self.data)

    def _meet_push(self, times: ArrayLike) -> None:
        if not self._push_stale:
            return
        ends = [
            tightest_level(self._push, end, sign, self.bounds.size, times)
            if math.isfinite(end)
            else end
            for end, sign in zip(self.bounds, _SIGNS, strict=True)
        ]
        self.bounds = Limits(*ends)
        self._push_stale = False


class GivenBounds(BoundsPolicy):
    """The user's bounds, which never change. If the problem leaves them, that is an error.

    A source need not take u as far as a bound, so that shows only when a cell that is driven
    outward has to be repaired or scaled.
    """

    def __init__(self, space: Discretisation, mass: Mass, bounds: Limits, enforced: bool) -> None:
        super().__init__(space, ambients=True)
        self.bounds = bounds
        self._mass = mass
        self._enforced = enforced
        self._times: ArrayLike = ()
        self._rates: dict[int, np.ndarray | None] = {}
        self._strikes = dict.fromkeys(_SIGNS, 0)

    def memory(self, held_back: np.ndarray | float) -> dict[str, Any]:
        return {"hidden": Field.of(self._cells, held_back)}

    def restore(self, memory: dict[str, Any]) -> np.ndarray:
        return memory["hidden"].owned[:, 0].copy()

    def _meet_data(self, times: ArrayLike) -> None:
        rounding = _DATA_ROUNDING * max(self.bounds.size, self.data.size)
        if self._enforced and not self.bounds.holds(self.data, rounding):
            values = self._walls.range(times, Dirichlet)
            if not self.bounds.holds(values, rounding):
                raise InputError(
                    f"The Dirichlet values run from {values.low:.15g} to {values.high:.15g} at t = "
                    f"{np.max(times):.6g}, outside the bounds {self.bounds.for_user()}. Widen the "
                    "bounds, or leave them out to get those that the problem implies."
                )

    def _meet_push(self, times: ArrayLike) -> None:
        self._times = times

    def _driven(self) -> dict[int, np.ndarray]:
        """Collective. For the sign of each bound that u can be driven past: the cells' rates."""
        if self._push_stale:
            self._rates = {
                sign: self._push.rates(end, sign, self._times)
                for end, sign in zip(self.bounds, _SIGNS, strict=True)
                if math.isfinite(end)
            }
            self._push_stale = False
        return {sign: rates for sign, rates in self._rates.items() if rates is not None}

    def _beyond(self, values: np.ndarray, sign: int) -> np.ndarray:
        """How far each of some cells' values go past a bound."""
        element = self._cells.element
        table = element.basis(element.bounded_points.in_cell).T
        return (sign * (values @ table - self.bounds[sign > 0])).max(axis=1)

    def review(self, state: Field, bare_step: Callable[[], np.ndarray], span: float) -> None:
        """A bound that is wrong by less than u varies across a cell never needs a repair."""
        cells = self._cells
        for sign, rates in self._driven().items() if self._enforced else ():
            if self._strikes[sign] == _STRIKES:
                continue
            rows = np.flatnonzero(rates)
            rows = rows[self._beyond(state.owned[rows], sign) > -_ON_THE_BOUND * span]
            held = cells.any(len(rows)) and (
                cells.max(self._beyond(bare_step()[rows], sign)) > _MOST_SCALED * span
            )
            self._strikes[sign] = self._strikes[sign] + 1 if held else 0
            if self._strikes[sign] == _STRIKES:
                warn(
                    f"The limiter keeps holding u on the {_NAMES[sign]} of the bounds "
                    f"{self.bounds.for_user()} where {_CAUSES} drives it on. Either that bound "
                    f"is wrong or the mesh is too coarse there. {_REMEDY}"
                )

    def audit(
        self, excess: np.ndarray, weight: float, t: float, dt: float, span: float, ledger: Ledger
    ) -> np.ndarray | float:
        """Only so much of an excess counts as the problem itself drives out in the time `dt`."""
        if not (dt and self._driven()):
            return 0.0
        cells = self._cells
        held_back = np.zeros(cells.count)
        for sign, rates in self._driven().items():
            rows = np.flatnonzero(sign * excess > 0)
            amount = weight * np.minimum(abs(excess[rows]), dt * rates[rows])
            capacity = self._mass.per_unit * self._mass.weights.owned[rows].sum(axis=1)
            held_back[rows] = amount / capacity
            total = ledger.held_back + held_back
            too_much = (total > _MOST_HELD_BACK * span) & (sign * excess > 0)
            if cells.any(too_much):
                message = (
                    f"The bounds {self.bounds.for_user()} are wrong for this problem: {_CAUSES} "
                    f"drives u past the {_NAMES[sign]} one in {{where}}, at t = {t:.6g}. {_REMEDY}"
                )
                refuse_at(cells, cells.volumes(), too_much, message, _WrongBounds)
        return held_back


class _WrongBounds(StepError, ValueError):
    """The solution leaves the bounds that the user gave."""
