"""The one loop by which every scheme steps."""

from ..bounds.ledger import BLANK, Ledger
from ..schemes.base import Scheme
from ..semidiscrete.failures import Rejected
from ..semidiscrete.state import State
from ..semidiscrete.system import System
from .controllers.base import Controller


def advance(
    system: System, scheme: Scheme, controller: Controller, state: State, ledger: Ledger
) -> tuple[State, Ledger]:
    """Collective. Make attempts until the controller is done, which mostly takes one.

    Returns the new state, and what must be added to `ledger`. Neither argument changes, so a
    rejected attempt is simply dropped, and after an error the caller still has the last good step.
    """
    gained = BLANK
    while not controller.done:
        ready = system.prepare(state, ledger + gained, controller.window())
        step = controller.propose(ready, state)
        if step is None:
            continue
        try:
            attempt = scheme.attempt(ready, state, step)
            controller.judge(ready, state, attempt)
        except Rejected as failure:
            controller.retreat(ready, failure)
            continue
        result = ready.bounded(attempt)
        controller.accept(ready, state, attempt.state, result.state)
        state = result.state
        gained += result.ledger
    return state, gained
