"""What a time scheme offers. It knows how to step, and a controller tells it how far."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..space.ddg import DDG
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Outcome, States


class Tolerance(NamedTuple):
    """Each is a number, or an array with one for each species.

    `least_size` is a floor under the size of u to which `rtol` refers.
    """

    rtol: np.ndarray | float = 0.0
    atol: np.ndarray | float = 0.0
    least_size: np.ndarray | float = 0.0

    def size(self, mixture: Mixture, values: np.ndarray) -> np.ndarray:
        """Collective. The sizes to which `rtol` refers."""
        return np.maximum(mixture.scales(values), self.least_size)

    def allowed(self, size: np.ndarray) -> np.ndarray:
        """The root mean square error that is allowed in values of this size."""
        return self.atol + self.rtol * size


class Step(NamedTuple):
    """What a controller asks of a scheme. Stages are at `start` plus fractions of `dt`.

    Attributes
    ----------
    end
        The time of the result. It is `start` + `dt` to rounding, but exactly on an output time.
    tolerance
        What the result will be judged by. If it is None, no error estimate is needed.
    guess, bare
        For steady states alone: constants from which to start Newton's method, and whether to
        leave the result as it is, in bounds or not.
    """

    start: float
    dt: float
    end: float
    tolerance: Tolerance | None = None
    guess: Sequence[float] | None = None
    bare: bool = False


class SchemeOptions(NamedTuple):
    """The user's name for the scheme, and what they give for its solver."""

    name: str
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None


class Scheme(abc.ABC):
    """A family of schemes. docs/architecture.md shows how to add one.

    Only `attempt` and `stable_step` have to be written. The rest suits a scheme with no solver
    and no memory, whose error estimate goes as dt³.
    """

    #: The times, as parts of a step, at which the bounds must follow the data.
    fractions: Sequence[float] = (0.0, 0.5, 1.0)
    #: The power of dt with which `Outcome.error` goes.
    error_order = 3
    #: Whether that is the step's own error, which adds up over the steps. If not, it is that of a
    #: scheme of one order less, and about as large as the sum.
    errors_add_up = False
    #: Whether steps of any length are exact. A repair after one is then the mesh's doing alone.
    exact = False
    #: The most that the estimate shows of a unit change in the stiffest modes.
    stiff_response = 1.0
    #: An automatic step changes only if an attempt fails, or if it can grow by this factor.
    worthwhile_growth: float | None = None
    #: Whether `solver_parameters` and `options_prefix` mean anything to it.
    solves_equations = False
    #: What the user should try if no step succeeds.
    remedy = "Try scheme='implicit'."

    def __init__(self, mixture: Mixture, options: SchemeOptions) -> None:
        self.name = options.name
        #: How many stages its attempts have taken, if that varies from step to step.
        self.stages = 0

    @staticmethod
    def suited(method: DDG) -> DDG:
        """The spatial method to run, if the user asks for this one."""
        return method

    @abc.abstractmethod
    def attempt(self, ready: JointReady, state: States, step: Step) -> Outcome:
        """Collective. Step from `state` into `ready.spare` fields, or raise `Rejected`.

        The gain in ∫ M u must be the sum of the inflows in each species' ledger.
        """

    @abc.abstractmethod
    def stable_step(self, ready: JointReady, wanted: float) -> float:
        """Collective. The longest stable step; the search need not go beyond `wanted`.

        It is called before each attempt.
        """

    def longest_step(self) -> float:
        """A length that `stable_step` will not exceed while the stiffness stays as it is."""
        return math.inf

    def memory(self) -> dict[str, Any]:
        """What later steps depend on besides u and t: numbers, lists of them, or `Field`s."""
        return {}

    def restore(self, memory: dict[str, Any]) -> None:  # noqa: B027
        """Take back what `memory` gave, maybe on another partition."""
