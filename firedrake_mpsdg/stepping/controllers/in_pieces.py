"""Long steps of the user's length, halved as often as it takes. Pieces grow back as they stand."""

from typing import Any

import numpy as np

from ...schemes.base import Scheme, Step
from ...semidiscrete.failures import Outgrown, Rejected
from ...species.mixture import Mixture
from ...species.ready import JointReady
from ...species.values import JointWindow, Outcome, States, plain
from ..stretch import Stretch
from .by_error import FASTEST
from .long_steps import DEFAULT_RTOL, LongSteps

#: With so many failures in one step, the user is better served by an error.
_MOST_FAILURES = 4096
#: A piece is unstable if its error is above the first part of its change. An error below the second
#: part of u passes, since near a steady state the change is rounding.
_OF_CHANGE = 0.3
_HARMLESS = 10 * DEFAULT_RTOL


class InPieces(LongSteps):
    """The loop goes on until the pieces add up to the step."""

    def __init__(self, mixture: Mixture, scheme: Scheme, dt: float) -> None:
        super().__init__(mixture, scheme, dt)
        # The next step starts with the pieces that the last one ended with.
        self._first_halvings = 0

    def begin(self, state: States, stretch: Stretch) -> None:
        super().begin(state, stretch)
        self._whole = stretch.step(stretch.landing(self.dt))
        self._halvings = self._first_halvings
        self._covered = 0.0
        self._failures = 0
        self._streak = 0
        self._last_failure = Rejected("it needs too many pieces")

    @property
    def _part(self) -> float:
        return 2.0**-self._halvings

    def window(self) -> JointWindow:
        self._now = self._whole.start + self._covered * self._whole.dt
        self._trial = self._part * self._whole.dt
        if self._failures > _MOST_FAILURES or self._now + self._trial == self._now:
            raise self._final_error(self._last_failure)
        return super().window()

    def propose(self, ready: JointReady, state: States) -> Step | None:
        if self._trial > self._scheme.stable_step(ready, self._trial):
            self._halvings += 1
            return None
        last = self._covered + self._part == 1
        return Step(self._now, self._trial, self._whole.end if last else self._now + self._trial)

    def judge(self, ready: JointReady, start: States, attempt: Outcome) -> None:
        """A scheme gives an error, unasked, where it cannot be sure that it is stable."""
        if np.any(error := self._own_error(start, attempt)):
            mixture, before = self._mixture, start.values.owned
            change = mixture.rms(attempt.state.values.owned - before)
            if (error > np.maximum(_OF_CHANGE * change, _HARMLESS * mixture.scales(before))).any():
                raise Rejected("its error is as large as its change")
        self._check_range(ready, attempt)

    def retreat(self, ready: JointReady, failure: Rejected) -> None:
        self._failures += 1
        if not isinstance(failure, Outgrown):
            self._give_up_if_short(self._whole.dt, failure)
            self._halvings += 2
            self._streak = 0
            # A copy, since the traceback would keep the attempt's states alive.
            self._last_failure = type(failure)(*failure.args)

    def accept(self, ready: JointReady, start: States, attempted: States, result: States) -> None:
        super().accept(ready, start, attempted, result)
        self._covered += self._part
        self._streak += 1
        if self._halvings and self._covered % (2 * self._part) == 0 and self._streak > 1:
            self._halvings -= 1
        if self._covered == 1:
            self.done = True
            self._first_halvings = self._halvings

    def memory(self) -> dict[str, Any]:
        control = [self._first_halvings, plain(self._limiter_change), FASTEST, 0]
        return {"dt": self.dt, "control": control}

    def restore(self, memory: dict[str, Any]) -> None:
        halvings, limiter_change, *_ = memory["control"]
        self._limiter_change = np.atleast_1d(limiter_change)
        self._first_halvings = int(halvings)
