"""What the controllers of long steps share. Such steps meet the bounds only once they stand."""

import math

from ...bounds.ledger import Ledger
from ...errors import StepError
from ...schemes.base import Scheme
from ...semidiscrete.failures import NotFinite, Outgrown, Rejected, Stuck, not_finite
from ...semidiscrete.norms import rms, sizes
from ...semidiscrete.ready import Ready, Window
from ...semidiscrete.state import Attempt, State
from ...semidiscrete.system import System
from ...stability.rough_steps import SHORTEST, RoughSteps, rough_steps
from ...stability.rounding import on_grid
from ..stretch import Stretch
from .base import REVIEW, TimeController, step_times, was_constant, within_reach

#: Keeps the error in time near that in space, on the meshes that most people use.
DEFAULT_RTOL = 1e-4
#: A coarse grid of steps lets an implicit scheme keep its matrix.
PER_OCTAVE = 8
#: Against the variation of u, the most of an error estimate that is put down to the limiter.
#: Without a cap, an unstable step could excuse itself.
_MOST_FORGIVEN = 0.02
#: A step has failed for good only if cutting it to this part did not help either.
_CUT = 1 / 64
#: Under a storage law, a state at rest may be less stiff than the next by many orders of magnitude.
_CUT_WITH_STORAGE = 1e-8
#: In mean explicit steps. It only keeps steps finite: where the rounding of the stiff terms spoils
#: a shorter step, the error estimate shows it.
LONGEST = 1e30
#: A step may move u by this part of its size, even if u is nearly the same everywhere.
_LEAST_REACH = 0.1


class LongSteps(TimeController):
    """Subclasses keep the length of the present attempt in `_trial`, and its start in `_now`.

    Attributes
    ----------
    rejections : int
        How many attempts were thrown away for being too long.
    """

    _now: float
    _trial: float

    def __init__(self, system: System, scheme: Scheme, dt: float) -> None:
        self.dt = dt
        self.why_not_proven = f"no theorem covers scheme={scheme.name!r}; repair keeps its bounds"
        self.rejections = 0
        self._system = system
        self._scheme = scheme
        # The size of the limiter's change to the last step.
        self._limiter_change = 0.0
        self._unreviewed_time = 0.0
        # The rough explicit steps, and the version of the system for which they were found.
        self._rough = RoughSteps()
        self._rough_version = -1

    def size_up(self, state: State, ledger: Ledger) -> None:
        system = self._system
        times = system.times if system.times[0] == state.t else (state.t,)
        ready = system.prepare(state, ledger, Window(state.t, state.extent, times))
        if self.dt == math.inf:
            self.dt = on_grid(self._rough_steps().least, PER_OCTAVE)
        self._scheme.stable_step(ready, self.dt)

    def begin(self, state: State, stretch: Stretch) -> None:
        self.done = False
        self._stretch = stretch
        self._extent = state.extent

    def window(self) -> Window:
        times = step_times(self._now, self._trial)
        return Window(self._now, self._extent, times, self._trial, self._scheme.fractions)

    def accept(self, ready: Ready, start: State, attempted: State, result: State) -> None:
        self._extent = result.extent
        if not ready.limit:
            return
        bare = attempted.values.owned
        self._limiter_change = rms(self._system.mass, bare - result.values.owned)
        self._unreviewed_time += self._trial
        # An old value of the explicit step will do here.
        rough = self._rough if self._rough.least < math.inf else self._rough_steps()
        if self._unreviewed_time >= REVIEW * rough.least:
            self._unreviewed_time = 0.0
            self._system.review(start, lambda: bare)

    def longest_step(self) -> float:
        return min(LONGEST * self._rough_steps().mean, self._scheme.longest_step())

    def _rough_steps(self) -> RoughSteps:
        if self._rough_version != self._system.version:
            self._rough = rough_steps(self._system)
            self._rough_version = self._system.version
        return self._rough

    def _own_error(self, start: State, attempt: Attempt) -> float:
        """The attempt's error, less what it may show of the limiter's work on the last step.

        The limiter's change excites stiff modes, which the next step damps, however short it is.
        The estimate counts that as an error, and shrinking the step for it would gain nothing.
        """
        if not (attempt.error and self._limiter_change):
            return attempt.error
        most = _MOST_FORGIVEN * sizes(self._system.mass, start.values.owned).scale
        shown = self._scheme.stiff_response * self._limiter_change
        return max(attempt.error - min(shown, most), 0.0)

    def _check_range(self, ready: Ready, attempt: Attempt) -> None:
        """Reject an attempt that left the range of u that it was made for, and widen that range.

        It raises `Outgrown` if the same step should be tried again.
        """
        extent = attempt.state.extent
        if ready.covers(extent):
            return
        reach = within_reach(ready, _LEAST_REACH * ready.valid_range.size)
        if was_constant(ready) or reach.holds(ready.bounds.clip(extent)):
            self._extent |= extent
            raise Outgrown(extent)
        self._extent |= reach.clip(extent)
        raise Rejected("u grows too fast to follow, and may blow up")

    def _give_up_if_short(self, first: float, failure: Rejected) -> None:
        """`first` is the length of the first attempt at this step."""
        self.rejections += 1
        cut = _CUT if self._system.problem.storage is None else _CUT_WITH_STORAGE
        if self._trial <= min(SHORTEST * self._rough_steps().least, cut * first):
            raise self._final_error(failure) from None

    def _final_error(self, failure: Rejected) -> StepError:
        if isinstance(failure, NotFinite):
            values = self._system.bounds.clip(self._extent)
            return not_finite(self._system.problem, values, self._now + self._trial)
        return Stuck(
            f"The step from t = {self._now:.6g} failed even when cut to {self._trial:.3g}: "
            f"{failure}. {self._scheme.remedy}"
        )
