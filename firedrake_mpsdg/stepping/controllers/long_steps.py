"""What the controllers of long steps share. Such steps meet the bounds only once they stand."""

import math

import numpy as np

from ...errors import StepError
from ...schemes.base import Scheme
from ...semidiscrete.failures import NotFinite, Outgrown, Rejected, Stuck, not_finite
from ...species.mixture import Mixture
from ...species.ready import JointReady
from ...species.values import JointWindow, Ledgers, Outcome, States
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

    def __init__(self, mixture: Mixture, scheme: Scheme, dt: float) -> None:
        self.dt = dt
        self.why_not_proven = f"no theorem covers scheme={scheme.name!r}; repair keeps its bounds"
        self.rejections = 0
        self._mixture = mixture
        self._scheme = scheme
        # The size of the limiter's change to the last step.
        self._limiter_change = np.zeros(len(mixture))
        self._unreviewed_time = 0.0
        # The rough explicit steps, and the version of the system for which they were found.
        self._rough = RoughSteps()
        self._rough_version = -1

    def size_up(self, state: States, ledger: Ledgers) -> None:
        mixture = self._mixture
        times = mixture.times if mixture.times[0] == state.t else (state.t,)
        ready = mixture.prepare(state, ledger, JointWindow(state.t, state.extents, times))
        if self.dt == math.inf:
            self.dt = on_grid(self._rough_steps().least, PER_OCTAVE)
        self._scheme.stable_step(ready, self.dt)

    def begin(self, state: States, stretch: Stretch) -> None:
        self.done = False
        self._stretch = stretch
        self._extents = state.extents

    def window(self) -> JointWindow:
        times = step_times(self._now, self._trial)
        return JointWindow(self._now, self._extents, times, self._trial, self._scheme.fractions)

    def accept(self, ready: JointReady, start: States, attempted: States, result: States) -> None:
        self._extents = result.extents
        if not ready.limit:
            return
        bare = attempted.values
        self._limiter_change = self._mixture.rms(bare.owned - result.values.owned)
        self._unreviewed_time += self._trial
        # An old value of the explicit step will do here.
        rough = self._rough if self._rough.least < math.inf else self._rough_steps()
        if self._unreviewed_time >= REVIEW * rough.least:
            self._unreviewed_time = 0.0
            self._mixture.review(start, lambda: bare)

    def longest_step(self) -> float:
        return min(LONGEST * self._rough_steps().mean, self._scheme.longest_step())

    def _rough_steps(self) -> RoughSteps:
        if self._rough_version != self._mixture.version:
            self._rough = rough_steps(self._mixture)
            self._rough_version = self._mixture.version
        return self._rough

    def _own_error(self, start: States, attempt: Outcome) -> np.ndarray | float:
        """The attempt's error, less what it may show of the limiter's work on the last step.

        The limiter's change excites stiff modes, which the next step damps, however short it is.
        The estimate counts that as an error, and shrinking the step for it would gain nothing.
        """
        if not np.any(attempt.error * self._limiter_change):
            return attempt.error
        most = _MOST_FORGIVEN * self._mixture.scales(start.values.owned)
        shown = self._scheme.stiff_response * self._limiter_change
        return np.maximum(attempt.error - np.minimum(shown, most), 0.0)

    def _check_range(self, ready: JointReady, attempt: Outcome) -> None:
        """Reject an attempt that left the range of u that it was made for, and widen that range.

        It raises `Outgrown` if the same step should be tried again.
        """
        failure: Rejected | None = None
        for k, (one, extent) in enumerate(zip(ready.species, attempt.state.extents, strict=True)):
            if one.covers(extent):
                continue
            reach = within_reach(one, _LEAST_REACH * one.valid_range.size)
            # If the step was only made for a range because others rely on it, none is too far.
            stiff = self._mixture.systems[k].stiffness.nonlinear
            if not stiff or was_constant(one) or reach.holds(one.bounds.clip(extent)):
                self._extents[k] |= extent
                failure = failure or Outgrown(extent, k)
            else:
                self._extents[k] |= reach.clip(extent)
                failure = Rejected("u grows too fast to follow, and may blow up")
        if failure:
            raise failure

    def _give_up_if_short(self, first: float, failure: Rejected) -> None:
        """`first` is the length of the first attempt at this step."""
        self.rejections += 1
        stores = any(problem.storage is not None for problem in self._mixture.problems)
        cut = _CUT_WITH_STORAGE if stores else _CUT
        if self._trial <= min(SHORTEST * self._rough_steps().least, cut * first):
            raise self._final_error(failure) from None

    def _final_error(self, failure: Rejected) -> StepError:
        if isinstance(failure, NotFinite):
            each = zip(self._mixture.systems, self._extents, strict=True)
            suspects = [(system.problem, system.bounds.clip(extent)) for system, extent in each]
            return not_finite(suspects, self._now + self._trial)
        return Stuck(
            f"The step from t = {self._now:.6g} failed even when cut to {self._trial:.3g}: "
            f"{failure}. {self._scheme.remedy}"
        )
