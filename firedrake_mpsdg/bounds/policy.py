"""The bounds in force: those that the problem implies, or the user's own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..element import cube
from ..errors import InputError, StepError, warn
from ..mesh.cells import Field
from ..pointwise.dependencies import Changes
from ..problem.conditions import Dirichlet
from ..problem.limits import EMPTY, Limits
from ..problem.mesh_checks import refuse_at
from ..space.discretisation import Discretisation
from .levels import tightest_level
from .push import Push
from .wall_values import WallValues

_SIGNS = (-1, 1)
#: The repair may hold back this part of u's range from a cell that the problem drives out.
_MOST_HIDDEN = 1e-3
#: Scaling may take this part of it from such a cell in each step.
_MOST_SCALED = 2e-3
_CAUSES = "a source, an inflow, or a flux that converges or meets a wall"
_REMEDY = (
    "Widen that bound, make it None, or leave `bounds` out to get those that the problem implies."
)


class BoundsPolicy:
    """Follows the boundary data. Subclasses say what they mean for `bounds`.

    Attributes
    ----------
    data : Limits
        The range of the Dirichlet values and Robin ambients at the times last looked at.
    """

    bounds: Limits

    def __init__(self, space: Discretisation, ambients: bool) -> None:
        self._problem = problem = space.problem
        self._push = Push(space, ambients)
        self._walls = WallValues(problem)
        #: Whether `look` must be called before every step.
        self.changes_in_time = self._walls.moves or self._push.changes_in_time
        self.data = EMPTY
        self._push_stale = True
        #: Whether it must be called before the next one.
        self.stale = True

    def notice(self, changes: Changes) -> None:
        self._walls.notice(changes)
        self._push.notice(changes)
        self._push_stale |= changes.touch(self._push.inputs)
        self.stale = True

    def look(self, times: Any) -> None:
        """Collective. Bring `bounds` and `data` up to date for a step with these stage times."""
        if self._walls.stale or self._walls.moves:
            self.data = self._walls.range(times)
            self._meet_data(times)
        self._push_stale |= self._push.changes_in_time
        self._meet_push(times)
        self.stale = False

    def take_in(self, values: Limits) -> None:
        """Note the range of a state that the user gave."""

    def memory(self) -> dict[str, Any]:
        """What a restart needs."""
        raise NotImplementedError

    def restore(self, memory: dict[str, Any]) -> None:
        """Take back what `memory` gave. `look` is called next."""
        raise NotImplementedError

    def _meet_data(self, times: Any) -> None:
        raise NotImplementedError

    def _meet_push(self, times: Any) -> None:
        raise NotImplementedError


class ImpliedBounds(BoundsPolicy):
    """The range of all the data so far, widened to the nearest levels that u cannot pass."""

    def __init__(self, space: Discretisation) -> None:
        super().__init__(space, ambients=False)
        self.bounds = EMPTY

    def take_in(self, values: Limits) -> None:
        wider = self.bounds | values
        self._push_stale |= wider != self.bounds
        self.bounds = wider

    def memory(self) -> dict[str, Any]:
        return {"bounds": list(self.bounds)}

    def restore(self, memory: dict[str, Any]) -> None:
        self.bounds = Limits(*memory["bounds"])
        self._walls.stale = self._push_stale = True

    def _meet_data(self, times: Any) -> None:
        self.take_in(self.data)

    def _meet_push(self, times: Any) -> None:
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
    outward has to be repaired.
    """

    def __init__(self, space: Discretisation, bounds: Limits, enforced: bool) -> None:
        super().__init__(space, ambients=True)
        self.bounds, self._enforced = bounds, enforced
        self._rates: list[np.ndarray | None] = []
        self._times: Any = None
        self._strikes = [0, 0]
        self._hidden = Field(space.problem.cells, 1)
        self.hidden = self._hidden.owned[:, 0]

    def memory(self) -> dict[str, Any]:
        return {"hidden": self._hidden}

    def restore(self, memory: dict[str, Any]) -> None:
        self.hidden[:] = memory["hidden"].owned[:, 0]

    def _meet_data(self, times: Any) -> None:
        slack = 1e-12 * max(self.bounds.size, self.data.size)
        if self._enforced and not self.bounds.holds(self.data, slack):
            values = self._walls.range(times, Dirichlet)
            if not self.bounds.holds(values, slack):
                raise InputError(
                    f"The Dirichlet values run from {values.low:.15g} to {values.high:.15g} at t = "
                    f"{np.max(times):.6g}, outside the bounds {self.bounds.for_user()}. Widen the "
                    "bounds, or leave them out to get those that the problem implies."
                )

    def _meet_push(self, times: Any) -> None:
        self._times = times

    def _driven(self) -> list[tuple[np.ndarray, int, str]]:
        """Collective. For each bound that u can be driven past: the cells' rates, sign and name."""
        if self._push_stale:
            self._rates = [
                self._push.rates(end, sign, self._times) if math.isfinite(end) else None
                for end, sign in zip(self.bounds, _SIGNS, strict=True)
            ]
            self._push_stale = False
        sides = zip(self._rates, _SIGNS, ("lower", "upper"), strict=True)
        return [(rates, sign, name) for rates, sign, name in sides if rates is not None]

    def review(self, state: Field, bare_step: Callable[[], np.ndarray], span: float) -> None:
        """Collective. Warn if, twice running, scaling holds a driven cell on a bound.

        A bound that is wrong by less than u varies across a cell never needs a repair.
        """
        cells = self._problem.cells
        table = cube.tensor(*[cube.basis(cube.NODES_AND_ENDS)] * cells.dim).T
        for rates, sign, name in self._driven():
            side, rows = int(sign > 0), np.flatnonzero(rates)

            def beyond(values: np.ndarray, rows: np.ndarray, sign: int = sign) -> np.ndarray:
                return (sign * (values[rows] @ table - self.bounds[sign > 0])).max(axis=1)

            rows = rows[beyond(state.owned, rows) > -1e-4 * span]
            held = (
                cells.any(len(rows)) and cells.max(beyond(bare_step(), rows)) > _MOST_SCALED * span
            )
            if self._strikes[side] < 2:
                self._strikes[side] = (self._strikes[side] + 1) * held
                if self._strikes[side] == 2:
                    warn(
                        f"The limiter keeps holding u on the {name} of the bounds "
                        f"{self.bounds.for_user()} where {_CAUSES} drives it on. Either that bound "
                        f"is wrong or the mesh is too coarse there. {_REMEDY}"
                    )

    def audit(
        self, excess: np.ndarray, weight: float, t: float, dt: float, capacity: Any, span: float
    ) -> None:
        """Collective. Add up the repair that holds back what the problem itself does."""
        cells = self._problem.cells
        for rates, sign, name in self._driven():
            held = np.flatnonzero(sign * excess > 0)
            amount = weight * np.minimum(abs(excess[held]), dt * rates[held])
            self.hidden[held] += amount / capacity[held].sum(axis=1)
            if cells.max(self.hidden[held]) > _MOST_HIDDEN * span:
                message = (
                    f"The bounds {self.bounds.for_user()} are wrong for this problem: {_CAUSES} "
                    f"drives u past the {name} one in {{where}}, at t = {t:.6g}. {_REMEDY}"
                )
                refuse_at(
                    cells, cells.volumes(), self.hidden > _MOST_HIDDEN * span, message, _WrongBounds
                )


class _WrongBounds(StepError, ValueError):
    """The solution leaves the bounds that the user gave."""
