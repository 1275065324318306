"""What the step loop asks of a controller. Every method is collective."""

import abc
from typing import Any

from ...problem.limits import Limits
from ...schemes.base import Step
from ...semidiscrete.failures import Rejected
from ...semidiscrete.ready import Ready
from ...species.ready import JointReady
from ...species.values import JointWindow, Ledgers, Outcome, States
from ..stretch import Stretch

#: The explicit steps between looks at what the limiter is holding back. A look costs one stage.
REVIEW = 64
#: Each retry at least halves the step or triples the range of u, so this many exhaust any float.
MOST_ATTEMPTS = 60
#: A range of u narrower than this part of its size is that of a constant, and says nothing of how
#: fast u may change.
_CONSTANT = 1e-6


class Controller(abc.ABC):
    """The methods stand in the order in which `loop.advance` calls them."""

    #: Whether the loop may end.
    done = False

    @abc.abstractmethod
    def window(self) -> JointWindow:
        """What the next attempt may need the system to be ready for."""

    @abc.abstractmethod
    def propose(self, ready: JointReady, state: States) -> Step | None:
        """The step to attempt, or None to ask for another window."""

    def judge(self, ready: JointReady, start: States, attempt: Outcome) -> None:  # noqa: B027
        """Raise `Rejected` if the attempt must not stand."""

    @abc.abstractmethod
    def retreat(self, ready: JointReady, failure: Rejected) -> None:
        """Choose how to try again, or raise an error for the user."""

    @abc.abstractmethod
    def accept(self, ready: JointReady, start: States, attempted: States, result: States) -> None:
        """Note an attempt that stands. `result` is `attempted` with the bounds enforced."""


class TimeController(Controller):
    """One that takes a step in time for each call of `begin`.

    Attributes
    ----------
    dt : float
        The size of the next step, if nothing cuts it short.
    why_not_proven : str or None
        What kept the theorems from covering the last step; after `size_up`, the next one.
    """

    dt: float
    why_not_proven: str | None

    @abc.abstractmethod
    def size_up(self, state: States, ledger: Ledgers) -> None:
        """Choose `dt`, or check the user's, for a state or coefficients that the user gave."""

    @abc.abstractmethod
    def begin(self, state: States, stretch: Stretch) -> None:
        """Set out on a step from `state`."""

    def longest_step(self) -> float:
        """The most that an automatic step can grow to, at the present stiffness."""
        return self.dt

    @abc.abstractmethod
    def memory(self) -> dict[str, Any]:
        """What later steps depend on besides u and t."""

    @abc.abstractmethod
    def restore(self, memory: dict[str, Any]) -> None:
        """Take back what `memory` gave."""


def step_times(t: float, dt: float) -> tuple[float, ...]:
    """The times at which coefficients are looked at for a step."""
    return (t, t + dt / 2, t + dt) if dt else (t,)


def within_reach(ready: Ready, least: float = 0.0) -> Limits:
    """The valid range, tripled. A stage beyond this has leapt: its step was too long to trust."""
    valid = ready.valid_range
    reach = max(valid.width, least)
    return Limits(valid.low - reach, valid.high + reach)


def was_constant(ready: Ready) -> bool:
    """Whether the step was prepared for one value of u, from which any change looks like a leap."""
    return not ready.valid_range.width > _CONSTANT * ready.valid_range.size
