"""Which scheme takes the next step. The simplest choice is the user's, made once."""

import math
from collections import Counter
from typing import Any, NamedTuple

from ..schemes.base import Scheme
from ..schemes.implicit import Implicit
from ..semidiscrete.failures import Unsuited
from ..species.values import Ledgers, States
from .controllers.base import TimeController
from .stretch import Stretch


class Occasion(NamedTuple):
    """What the caller of a step says about it.

    Attributes
    ----------
    end, horizon
        The latest end of this step, and the end of the run. They are infinite under `advance`.
    watched
        Whether the user looks at each step, so that the steps must trace the solution.
    steered
        Whether the user has assigned to data after the last step, and so may after each.
    """

    end: float = math.inf
    horizon: float = math.inf
    watched: bool = False
    steered: bool = False


class Choice:
    """One scheme throughout. All methods are collective.

    Attributes
    ----------
    scheme, controller
        Those of the last step, and after `choose` of the next.
    used
        The steps that each scheme has taken, by name.
    solver
        The preconditioner of the last implicit step, if there was one.
    """

    def __init__(self, scheme: Scheme, controller: TimeController) -> None:
        self.scheme = scheme
        self.controller = controller
        self.used: Counter[str] = Counter()
        self.solver: str | None = None

    def step_in_force(self, t: float) -> float:
        """What the user is told. This one method is not collective."""
        return self.controller.dt

    def size_up(self, state: States, ledger: Ledgers) -> None:
        """Choose the step, or check the user's, for a state or coefficients that the user gave."""
        try:
            self.controller.size_up(state, ledger)
        except Unsuited as failure:
            self.give_way(failure, state, ledger)

    def choose(self, state: States, ledger: Ledgers, occasion: Occasion, proven: bool) -> None:
        """`proven` says whether a theorem has covered every step so far."""

    def begin(self, state: States, stretch: Stretch) -> None:
        """Start the next step of the scheme that is chosen."""
        self.controller.begin(state, stretch)

    def may_change(self, state: States, occasion: Occasion, proven: bool) -> bool:
        """Whether another scheme may take over, in a run from `state`."""
        return False

    def longest_step(self, state: States, occasion: Occasion, proven: bool) -> float:
        """The most that an automatic step can grow to, at the present stiffness."""
        return self.controller.longest_step()

    def note(self, start: States, end: States, stretch: Stretch) -> None:
        """Take in a step that stands."""
        self.used[self.scheme.name] += 1
        if isinstance(self.scheme, Implicit) and not self.scheme.local:
            self.solver = self.scheme.solver.kind

    def give_way(self, failure: Unsuited, state: States, ledger: Ledgers) -> None:
        """Choose another scheme for this step, or raise the error."""
        raise failure

    def tally(self) -> dict[str, Any]:
        """What the report says of the steps so far."""
        return {"used": list(self.used.items()), "solver": self.solver}

    def restore_tally(self, tally: dict[str, Any]) -> None:
        self.used = Counter(dict(tally["used"]))
        self.solver = tally["solver"]

    def memory(self) -> dict[str, Any]:
        """What later steps depend on besides u and t."""
        return self.scheme.memory() | self.controller.memory()

    def restore(self, memory: dict[str, Any], state: States, ledger: Ledgers) -> None:
        """Take back what `memory` gave. That of a run which left its first scheme is of no use."""
        if "left" not in memory:
            self.scheme.restore(memory)
            self.controller.restore(memory)
