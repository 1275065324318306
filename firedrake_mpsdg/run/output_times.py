"""The times at which a run stops for output."""

import bisect
import math
from collections.abc import Iterable
from decimal import Decimal

from ..errors import InputError, InputTypeError, real

#: Each output costs a step and a row of the history, and perhaps a file.
_ABSURD_COUNT = 1e7
#: Times that differ by this part of their size are one, as a user's sum of steps rounds it.
_ROUNDING = 1e-14
#: `every` must be this many times that rounding, or neighbouring outputs could not be told apart.
_LEAST_EVERY = 100


class OutputTimes:
    """The given `times`; or `origin` + k `every` and `end`; or, with neither, `start` and `end`.

    A time that only rounding keeps from `start` or `end` is taken as that.
    """

    def __init__(
        self,
        start: float,
        end: float,
        times: Iterable[float] | None,
        every: float | None,
        origin: float,
    ) -> None:
        self._start = start
        self._end = end
        self._origin = origin
        self._rounding = _ROUNDING * max(abs(start), abs(end))
        self._every = None if every is None else real("every", every, positive=True)
        if self._every is not None and times is not None:
            raise InputError("Both times and every are given. Give one of them.")
        if self._every is not None and self._every < _LEAST_EVERY * self._rounding:
            raise InputError(
                f"every is {every:g}, which is lost in t = {end:g}. Give a larger one."
            )
        try:
            listed = [start, end] if times is None else list(times)
        except (TypeError, NotImplementedError):
            raise InputTypeError(
                f"times is {times!r}; give a list of times, or use every= for an interval."
            ) from None
        self._times = sorted(self._snapped(real("An output time", time)) for time in listed)

    def _snapped(self, time: float) -> float:
        for edge in (self._end, self._start):
            if abs(time - edge) <= self._rounding:
                return edge
        return time

    def refuse_if_absurd(self) -> None:
        """Raise an error if `every` gives more outputs than anyone could want."""
        if self._every and (count := (self._end - self._start) / self._every) > _ABSURD_COUNT:
            raise InputError(
                f"every is {self._every:g}, which gives {count:.2g} outputs up to t = "
                f"{self._end:g}. It is the time between outputs: give a larger one."
            )

    @property
    def include_start(self) -> bool:
        return self._start in self._around(self._start)

    def first_after(self, t: float) -> float:
        """The next output time; infinity if the run has none left."""
        return min((time for time in self._around(t) if t < time <= self._end), default=math.inf)

    def _around(self, t: float) -> list[float]:
        """Some output times, among them the last up to `t` and the first after it."""
        if self._every is None:
            after = bisect.bisect_right(self._times, t)
            return self._times[max(after - 1, 0) : after + 1]
        k = math.floor((t - self._origin) / self._every)
        # In decimals, the third multiple of 0.1 is the 0.3 that the user has in mind.
        origin = Decimal(repr(self._origin))
        every = Decimal(repr(self._every))
        # Rounding may leave k one too low, so two more multiples are needed to pass t.
        multiples = (float(origin + (k + j) * every) for j in range(3))
        return [*map(self._snapped, multiples), self._end]
