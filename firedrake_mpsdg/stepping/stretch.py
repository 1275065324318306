"""The time that is open to one step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError, StepError
from ..schemes.base import Step, Tolerance

#: A step may grow by this part to reach the end, so that rounding leaves no sliver of a step.
LANDING = 1e-6
#: If rounding t can change a step by this part, the step is cut to one that t can hold. Otherwise
#: equal steps all round the same way, and u drifts away from t.
_COARSE = 1e-9


class Stretch(NamedTuple):
    """A time without a switch or an output, in which the next step must lie.

    Attributes
    ----------
    start, length
        Where the step starts, and the most that it may cover.
    end
        The time after a step that covers all of it. That is `start` + `length`, to rounding.
    longest
        The longest automatic step that follows the data.
    traced
        Whether the user follows the solution by its steps, so that `longest` binds them all.
    """

    start: float
    length: float
    end: float
    longest: float = math.inf
    traced: bool = False

    def landing(self, dt: float) -> float:
        """`dt`, or the whole length if that is less or hardly more."""
        dt = self.length if self.length <= dt * (1 + LANDING) else dt
        if dt == math.inf:
            raise InputError(
                "Nothing in this problem limits the step, so there is none to choose. Give dt, or "
                "call run(t_end)."
            )
        if self.start + dt == self.start:
            raise StepError(
                f"The step has shrunk to {dt:.3g}, which is lost in t = {self.start:.15g}. The "
                "solution or a coefficient may blow up here; if not, start from a smaller t."
            )
        if dt < self.length and (last_place := math.ulp(self.start)) > _COARSE * dt:
            return dt - math.fmod(dt, last_place) or dt
        return dt

    def step(self, dt: float, tolerance: Tolerance | None = None) -> Step:
        return Step(self.start, dt, self.end if dt == self.length else self.start + dt, tolerance)


def common(stretches: Sequence[Stretch]) -> Stretch:
    """The time that all of them leave open."""
    first = min(stretches, key=lambda one: one.end)
    start = max(one.start for one in stretches)
    longest = min(one.longest for one in stretches)
    return Stretch(start, first.length - (start - first.start), first.end, longest)
