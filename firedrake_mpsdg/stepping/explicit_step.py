"""The size of an explicit step."""

import math

from ..errors import InputError
from ..proof.coverage import Proof
from ..semidiscrete.stiffness import REACTION
from ..semidiscrete.system import System
from ..stability.limit import StabilityLimit
from ..stability.tableaux import TABLEAUX, Tableau

#: An automatic step is about this part of the stability limit.
_MARGIN = 0.9
#: It shrinks to the theorem's, unasked, if it then is still this part of the limit.
_CHEAP_PROOF = 0.78
#: It is at most this part of the time in which the source alone changes u by a factor of e.
_REACTION = 0.1


def rounded_down(step: float) -> float:
    """The next smaller of 32 steps an octave: rounding in an estimate then seldom reaches it."""
    return (
        step
        if step in (0, math.inf)
        else 2 ** (math.floor(32 * math.log2(step) + 0.37) / 32 - 1 / 64)
    )


class ExplicitStep:
    """Chooses the step, or checks the user's.

    Parameters
    ----------
    given
        The user's step, or None.
    prove
        Whether every step must be covered by a theorem.
    """

    def __init__(self, system: System, name: str, given: float | None, prove: bool) -> None:
        self._system, self._name, self._given, self._prove = system, name, given, prove
        self._tableau: Tableau = TABLEAUX[name]
        self.limit = StabilityLimit(system, self._tableau)
        self.proof = Proof(system, self._tableau, prove)
        self.dt, self._valid = given or math.inf, False
        if given:
            system.slack = 0.01

    def update(self) -> None:
        """Collective. Follow the system."""
        moved = self.limit.update()
        if self.proof.update() or moved or not self._valid:
            self._valid = False
            self.dt = self._checked(self._given) if self._given else self._chosen()
            self._valid = True

    def _stable(self) -> float:
        if self._tableau.takes_convection:
            return self.limit.step
        return min(self.limit.step, self.limit.convective_step(self._name))

    def _chosen(self) -> float:
        stable, reaction = self._stable(), self.limit.rates.largest[:, REACTION].max() / 0.4
        dt = rounded_down(min(_MARGIN * stable, _REACTION / reaction if reaction else math.inf))
        proven = self.proof.largest_step
        if 0 < proven < dt and (self._prove or proven >= _CHEAP_PROOF * stable):
            return rounded_down(0.99 * proven)
        return dt

    def _checked(self, dt: float) -> float:
        if 0.9 * self._stable() < dt:
            self.limit.update(precise=True)
        largest, reason = self._stable(), "is stable"
        if self._prove and self.proof.largest_step < largest:
            largest, reason = self.proof.largest_step, "a theorem covers"
        if dt > largest:
            digit = 10 ** (math.floor(math.log10(largest)) - 2)
            allowed = math.floor(largest / digit) * digit
            other = "scheme='implicit' without prove" if self._prove else "scheme='implicit'"
            raise InputError(
                f"dt is too large: the largest step allowed is {allowed:.3g}, the most that "
                f"{reason} for {self._name} here, and dt is {dt:g}. With the limiter on, an "
                f"unstable step gives a bounded, wrong answer. Leave dt out, or use {other}."
            )
        return dt
