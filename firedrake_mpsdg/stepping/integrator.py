"""What every time scheme offers."""

import abc
import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, StepError
from ..mesh.cells import Field
from ..semidiscrete.system import System

#: If rounding t can change a step by this part, the step is cut to one that t can hold. Otherwise
#: equal steps all round the same way, and u drifts away from t.
_COARSE = 1e-9


class Step(NamedTuple):
    """An accepted step.

    Attributes
    ----------
    state
        The new state, within bounds. It stays untouched through the next step.
    inflows
        The mass that this rank's sources and each of its walls brought in.
    why_not_proven
        None if a theorem covers the step.
    """

    state: Field
    dt: float
    inflows: np.ndarray
    why_not_proven: str | None


class Integrator(abc.ABC):
    """Takes steps on a `System`.

    Attributes
    ----------
    dt : float
        The size of the next step, if nothing cuts it short.
    why_not_proven : str or None
        What keeps the theorems from covering the next step.
    """

    dt: float
    why_not_proven: str | None

    def __init__(self, system: System) -> None:
        self.system = system

    @abc.abstractmethod
    def prepare(self, state: Field, t: float) -> None:
        """Collective. Choose `dt`, or check the user's, for a new state or new coefficients."""

    @abc.abstractmethod
    def step(self, state: Field, t: float, remaining: float, longest: float) -> Step:
        """Collective. Take one step from `state`, which is left as it is, even by an error.

        The step ends at t + `remaining` at the latest, and an automatic one is at most `longest`.
        It leaves `system.extent` holding the new state.
        """

    def longest_step(self) -> float:
        """Collective. The most that an automatic step can grow to, at the present stiffness."""
        return self.dt

    @abc.abstractmethod
    def memory(self) -> dict[str, Any]:
        """What later steps depend on besides u and t: numbers, lists of them, or `Field`s."""

    @abc.abstractmethod
    def restore(self, memory: dict[str, Any]) -> None:
        """Take back what `memory` gave, maybe on another partition. `prepare` is called next."""


def landing(t: float, dt: float, remaining: float) -> float:
    """`dt`, or all that remains if that is no more than rounding beyond it."""
    dt = remaining if remaining <= dt * (1 + 1e-6) else dt
    if dt == np.inf:
        raise InputError(
            "Nothing in this problem limits the step, so there is none to choose. Give dt, or call "
            "run(t_end)."
        )
    if t + dt == t:
        raise StepError(
            f"The step has shrunk to {dt:.3g}, which is lost in t = {t:.15g}. The solution or a "
            "coefficient may blow up here; if not, start from a smaller t."
        )
    if dt < remaining and math.ulp(t) > _COARSE * dt:
        return dt - math.fmod(dt, math.ulp(t)) or dt
    return dt
