"""The one loop by which every scheme steps."""

from ..schemes.base import Scheme
from ..semidiscrete.failures import Rejected
from ..species.mixture import Mixture
from ..species.values import Ledgers, States
from .controllers.base import Controller


def advance(
    mixture: Mixture, scheme: Scheme, controller: Controller, state: States, ledger: Ledgers
) -> tuple[States, Ledgers]:
    """Collective. Make attempts until the controller is done, which mostly takes one.

    Returns the new state, and what must be added to `ledger`. Neither argument changes, so a
    rejected attempt is simply dropped, and after an error the caller still has the last good step.
    """
    gained = mixture.blank
    while not controller.done:
        ready = mixture.prepare(state, ledger + gained, controller.window())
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
