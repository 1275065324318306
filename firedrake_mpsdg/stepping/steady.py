"""Steady states: the search for one, and the bounds on what it finds."""

from dataclasses import dataclass

from ..errors import InputError, InputTypeError, StepError, real, warn
from ..problem.limits import Limits
from ..schemes.backward_euler import BackwardEuler
from ..schemes.base import SchemeOptions, Tolerance
from ..semidiscrete.norms import repair_size, rms, sizes
from ..semidiscrete.state import State
from ..semidiscrete.system import System
from ..species.mixture import Mixture
from ..species.values import JointWindow, Ledgers, Outcome, States
from .controllers.pseudo_time import PseudoTime
from .loop import advance
from .options import checked_tolerance

#: Against the variation of u: a repair that deserves a warning, and one that is refused. A coarse
#: mesh under a strong anisotropy stays below the first.
_LARGE_REPAIR = 0.02
_WRONG_REPAIR = 0.2
#: That variation counts as at least this part of the bounds, or a state of zero would allow none.
_LEAST_VARIATION = 1e-2
#: Whatever drives u past given bounds has had all the time that it needs.
_FOR_EVER = 1e100


@dataclass(frozen=True)
class SteadyState:
    """How a steady state was reached. All sizes are root mean squares with the weight M.

    Attributes
    ----------
    residual, initial_residual : float
        The size of u_t in the discrete equations, before the bounds are enforced, and at the start.
    correction : float
        The size of the change that enforcing the bounds then made to u.
    steps : int
        The number of steps in pseudo-time.
    """

    residual: float
    initial_residual: float
    correction: float
    steps: int


def find_steady_state(
    mixture: Mixture,
    options: SchemeOptions,
    start: States,
    ledger: Ledgers,
    rtol: float,
    atol: float,
    max_steps: int,
) -> tuple[States, Ledgers, list[SteadyState]]:
    """Collective. The bounded steady state that `start` tends to, and what to add to `ledger`."""
    tolerance = Tolerance(checked_tolerance("rtol", rtol), checked_tolerance("atol", atol))
    if real("max_steps", max_steps, positive=True) != int(max_steps):
        raise InputTypeError(f"max_steps is {max_steps!r}; give a whole number.")
    if mixture.depends_on_time:
        raise InputError(
            "The coefficients or the boundary data depend on t, so a steady state is not defined. "
            "Write them with a Constant of their own in place of t, or use run(t_end)."
        )
    scheme = BackwardEuler(mixture, options)
    search = PseudoTime(mixture, scheme, start, tolerance, int(max_steps))
    bare, gained = advance(mixture, scheme, search, start, ledger)
    state, gained, *_ = _bounded(mixture, Outcome(bare, gained), ledger)
    outcomes = []
    for k, system in enumerate(mixture.systems):
        system.check(state[k])
        change = system.solution(state[k]).owned - system.solution(bare[k]).owned
        residuals = float(search.residual[k]), float(search.first_residual[k])
        outcomes.append(SteadyState(*residuals, rms(system.mass, change), search.steps))
    # Mass without room is the overshoot of a state that lies on a bound. No budget binds it, nor
    # what the limiter passed through the walls.
    gained = Ledgers([own._replace(inflows=0.0, mass_without_room=0.0) for own in gained])
    return state, gained, outcomes


def _bounded(mixture: Mixture, found: Outcome, ledger: Ledgers) -> Outcome:
    """Bring the steady state within bounds, unless that would hide what the problem does."""
    if not mixture.systems[0].limit:
        return found
    state = found.state
    window = JointWindow(state.t, state.extents, (state.t,), _FOR_EVER, (0.0,))
    if mixture.coupled:
        # The bounds of each follow the range of the others.
        mixture.prepare(state, ledger, window)
    repair, bounds = max(map(_needed_repair, mixture.systems, state))
    message = (
        f"The steady solution leaves the bounds {bounds.for_user()} by {repair:.0%} of its "
        "variation. Widen them if they are wrong for this problem; otherwise refine the mesh."
    )
    if repair > _WRONG_REPAIR:
        raise StepError(message)
    ready = mixture.prepare(state, ledger, window)
    for system, own in zip(mixture.systems, state, strict=True):
        system.enforcer.survey(own.values)
    result = ready.bounded(found)
    if repair > _LARGE_REPAIR:
        warn(message)
    return result


def _needed_repair(system: System, state: State) -> tuple[float, Limits]:
    """Collective. Its size against the variation of u, and the bounds that call for it."""
    bounds = system.bounds
    variation = sizes(system.mass, state.values.owned).scale
    variation = max(variation, _LEAST_VARIATION * bounds.size * system.mass.per_unit)
    return repair_size(system.mass, bounds, state.values.owned) / (variation or 1.0), bounds
