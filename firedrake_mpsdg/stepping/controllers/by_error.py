"""Long steps, chosen so that each one's estimated error meets a tolerance."""

import math
from typing import Any

import numpy as np

from ...errors import StepError
from ...schemes import rkl
from ...schemes.base import Scheme, Step, Tolerance
from ...semidiscrete.failures import Outgrown, Rejected, Stuck
from ...semidiscrete.norms import repair_size
from ...species.mixture import Mixture
from ...species.ready import JointReady
from ...species.values import JointWindow, Outcome, States, plain
from ...stability.rounding import on_grid
from ..accuracy import MeshAccuracy
from ..stretch import LANDING, Stretch
from .base import MOST_ATTEMPTS, TimeController
from .long_steps import DEFAULT_RTOL, LONGEST, PER_OCTAVE, LongSteps

#: A step aims at this part of the length that would just meet the tolerance.
_SAFETY = 0.85
#: The most that a step may grow, in general and just after a rejection. From the second, the cap
#: recovers by the third as a power at each step, so that a step that failed is not tried at once.
FASTEST = 10.0
_WARY = 1.02
_RECOVERY = 1.5
#: An inaccurate step shrinks by a factor between these. Beyond them the estimate is not trusted.
_LEAST_FACTOR = 0.1
_MOST_FACTOR = 0.7
#: A step that gave no result at all shrinks by this.
_AFTER_FAILURE = 0.25
#: An unstable step shrinks to this part of the limit. Landing may pass the limit by the second.
_OF_STABLE = 0.95
_NEARLY_STABLE = 1 + 10 * LANDING
#: A repair of this many times the tolerance counts like an error of one. At a front, repairs of
#: the size of the tolerance are the mesh's doing, and no shorter step would avoid them.
_REPAIR = 20.0
#: A solution that has decayed to this part of its largest size is not followed further down.
_NEGLIGIBLE = 1e-8
#: u rises from zero if it starts below the first part of what an attempt reaches. The second part
#: of that is then a negligible size.
_AS_ZERO = 1e-10
_NEGLIGIBLE_FROM_ZERO = 1e-4
#: The least tolerance. Kernels may take floats below 2e-308 for zero, and an estimate shows that.
_SMALLEST = 1e-306
#: An error counts as at least this part of the tolerance, which already allows the fastest growth.
_LEAST_RATIO = 1e-9
#: In units in the last place of t: the shortest step whose stages still have times of their own.
_RESOLUTION = 16
#: A jump sets off changes that may be too fast for t to resolve, but they slow down at once. So
#: this many shortest steps in a row stand, whatever their estimated error.
_MOST_UNRESOLVED = 100
#: Below this many rough steps, an old value of them will do.
_FAR_FROM_LONGEST = 1e3


class _Inaccurate(Rejected):
    """The estimated error is above the tolerance."""


class ByError(LongSteps):
    """It keeps three lengths apart: `dt`, the `_wanted` that retreats cut, and `_trial`.

    Parameters
    ----------
    accuracy
        If given, it sets the relative tolerance, from the mesh's own error.
    """

    def __init__(
        self,
        mixture: Mixture,
        scheme: Scheme,
        tolerance: Tolerance,
        accuracy: MeshAccuracy | None = None,
    ) -> None:
        super().__init__(mixture, scheme, math.inf)
        self._tolerance = tolerance._replace(least_size=np.zeros(len(mixture)))
        self._accuracy = accuracy
        self._growth = FASTEST
        self._unresolved = 0

    def take_over(self, dt: float, peaks: np.ndarray, earlier: TimeController) -> None:
        """Go on from `earlier` with a step of about `dt`. `peaks` are the sizes that u has had."""
        self._overlook(_NEGLIGIBLE * peaks)
        if isinstance(earlier, LongSteps):
            self._limiter_change = earlier._limiter_change
        self.dt = on_grid(dt, PER_OCTAVE) if dt < math.inf else dt
        self._growth = FASTEST

    def begin(self, state: States, stretch: Stretch) -> None:
        super().begin(state, stretch)
        if self._accuracy:
            self._tolerance = self._tolerance._replace(rtol=self._accuracy.rtol(state))
        # An error estimate cannot see a pulse in the data that falls between its stages.
        paced = stretch.traced or self._mixture.depends_on_time
        longest = stretch.longest if paced else math.inf
        self._now = stretch.start
        self._shortest = _RESOLUTION * math.ulp(stretch.start)
        self._wanted = max(min(self.dt, longest), self._shortest)
        self._first = stretch.landing(self._wanted)
        self._attempts = 0

    def window(self) -> JointWindow:
        if self._attempts == MOST_ATTEMPTS * len(self._mixture):
            raise self._out_of_reach()
        self._attempts += 1
        length = self._stretch.length
        self._trial = self._stretch.landing(self._wanted)
        if self._trial < length < math.inf:
            # Equal steps to the end need no matrix for a short last one.
            self._trial = length / math.ceil(length / self._trial - LANDING)
        return super().window()

    def propose(self, ready: JointReady, state: States) -> Step | None:
        stable = self._scheme.stable_step(ready, self._trial)
        if self._trial > _NEARLY_STABLE * stable:
            self._wanted = on_grid(_OF_STABLE * stable, PER_OCTAVE)
            return None
        return self._stretch.step(self._trial, self._tolerance)

    @np.errstate(over="ignore")
    def judge(self, ready: JointReady, start: States, attempt: Outcome) -> None:
        self._check_range(ready, attempt)
        mixture, tolerance = self._mixture, self._tolerance
        values = attempt.state.values.owned
        size = tolerance.size(mixture, values)
        allowed = for_repair = tolerance.allowed(size)
        order = self._scheme.error_order
        error = self._own_error(start, attempt)
        if self._accuracy:
            for_repair = np.maximum(allowed, DEFAULT_RTOL * size)
            if not self._stretch.traced:
                peaks = np.asarray(tolerance.least_size) / _NEGLIGIBLE
                fading = self._accuracy.fading(start, attempt.state, self._stretch.end, peaks)
                allowed = np.maximum(allowed, fading)
            if self._scheme.errors_add_up:
                change = mixture.rms(values - start.values.owned) / np.where(size, size, 1.0)
                allowed = allowed * self._accuracy.share(change, start.t, attempt.state.t)
                # Where the limiter's change hides the estimate, that of a smooth decay stands in.
                smooth = size * change**self._scheme.error_order / rkl.ERROR_DIVISOR
                error = np.where(2 * error < attempt.error, np.maximum(error, smooth), error)
                order -= 1
        ratios = error / np.maximum(allowed, _SMALLEST)
        if ready.limit and not self._scheme.exact:
            bounds = [one.bounds for one in ready.species]
            repair = np.array(list(map(repair_size, mixture.masses, bounds, values))) / _REPAIR
            ratios = np.maximum(ratios, repair / np.maximum(for_repair, _SMALLEST))
        ratio = float(ratios.max())
        self._factor = _SAFETY / max(ratio, _LEAST_RATIO) ** (1 / order)
        if ratio <= 1:
            self._overlook(_NEGLIGIBLE * size)
            self._unresolved = 0
            return
        # Where u rises from zero, no step is short enough to make the relative error small. So the
        # first, too long, attempt says what size of u is negligible.
        if not np.all(tolerance.least_size):
            reached = mixture.rms(values)
            rises = mixture.rms(start.values.owned) <= _AS_ZERO * reached
            self._overlook(_NEGLIGIBLE_FROM_ZERO * reached * (rises & (tolerance.least_size == 0)))
        self._growth = _WARY
        self._factor = max(min(self._factor, _MOST_FACTOR), _LEAST_FACTOR)
        if min(self._wanted, self._trial) > self._shortest:
            raise _Inaccurate
        if self._unresolved >= _MOST_UNRESOLVED:
            raise self._out_of_reach()
        self._unresolved += 1

    def retreat(self, ready: JointReady, failure: Rejected) -> None:
        if isinstance(failure, _Inaccurate):
            self.rejections += 1
            self._wanted = max(on_grid(self._factor * self._trial, PER_OCTAVE), self._shortest)
        elif not isinstance(failure, Outgrown):
            self._give_up_if_short(self._first, failure)
            self._growth = _WARY
            self._wanted = on_grid(_AFTER_FAILURE * self._trial, PER_OCTAVE)

    def accept(self, ready: JointReady, start: States, attempted: States, result: States) -> None:
        super().accept(ready, start, attempted, result)
        self.done = True
        # A step that an output time cut short does not hold the next one back.
        dt = min(self._factor * self._trial, max(self._growth * self._trial, self._wanted))
        self._growth = min(self._growth**_RECOVERY, FASTEST)
        if dt > _FAR_FROM_LONGEST * self._rough.mean or self._rough_version < 0:
            dt = min(dt, LONGEST * self._rough_steps().mean)
        worthwhile = self._scheme.worthwhile_growth
        if worthwhile and dt < worthwhile * self._wanted < math.inf:
            self.dt = self._wanted
        else:
            self.dt = on_grid(dt, PER_OCTAVE)

    def _overlook(self, size: np.ndarray) -> None:
        """From now on, each u counts as at least this large."""
        least = np.maximum(self._tolerance.least_size, size)
        self._tolerance = self._tolerance._replace(least_size=least)

    def _out_of_reach(self) -> StepError:
        return Stuck(
            f"At t = {self._now:.6g} no step down to {self._trial:.3g} meets the tolerance. The "
            "solution may blow up; if not, give a larger rtol or atol, or start from a smaller t."
        )

    def memory(self) -> dict[str, Any]:
        """The layout of "control" is shared with `InPieces`, so either goes on from the other."""
        least_size = plain(np.asarray(self._tolerance.least_size))
        control = [0, plain(self._limiter_change), self._growth, least_size]
        return {"dt": self.dt, "control": control, "unresolved": self._unresolved}

    def restore(self, memory: dict[str, Any]) -> None:
        _, limiter_change, self._growth, least_size = memory["control"]
        self._limiter_change = np.atleast_1d(limiter_change)
        self._overlook(least_size)
        self.dt = memory["dt"]
        self._unresolved = memory.get("unresolved", 0)
