"""Steady states, by backward Euler steps in a pseudo-time that grow until they are Newton's."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bounds.underflow import TINY
from ..errors import InputError, InputTypeError, StepError, real, warn
from ..mesh.cells import Field
from ..pointwise.dependencies import depends_on
from ..problem.conditions import Neumann
from ..schemes.stage_solver import StageSolver
from ..semidiscrete.balance import close_budget
from ..semidiscrete.norms import normalised, repair_size, rms, sizes
from .controlled import SHORTEST, ExplicitSteps, Rejected, explicit_steps
from .evolution import Evolution
from .options import checked_tolerance

#: Against the size of u: a change in the last step that shows no slow mode to be left.
_SETTLED = 1e-6
#: In mean explicit steps: a step that is as good as Newton's.
_LONG = 1e6
#: In mean explicit steps: the longest step, whose M stands well above the rounding of the stiff
#: terms; and what it may grow to while a slow mode is left, where M is all but lost in that.
_LONGEST, _UTMOST = 1e10, 1e14
#: Against the variation of u: a repair that deserves a warning, and one that is refused.
_LARGE_REPAIR, _WRONG_REPAIR = 0.02, 0.2
#: What to do if the steps run out, and if even the shortest one fails.
_IF_SLOW = " There may be none, or only an unstable one; if there is, raise max_steps."
_IF_STUCK = " There may be none; if there is, approach it with run(t_end)."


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


class _Search:
    """Follows the bare scheme from a state, in a way that keeps the mass of a closed domain."""

    def __init__(self, evolution: Evolution) -> None:
        self.system = system = evolution.system
        scheme, problem, self.t = evolution.scheme, evolution.problem, evolution.t
        self.solver = StageSolver(system, scheme.solver_parameters, scheme.options_prefix)
        # In steps this long, the slowest modes feel the Jacobian's error.
        self.solver.jacobian.probe = 2.0**-26
        self.state, self._next = system.operator.new_state(), system.operator.new_state()
        self.state.owned[:] = evolution.state.owned
        self._slope = system.operator.new_state()
        inflows = [wall.inflow for wall in problem.bcs if isinstance(wall, Neumann)]
        self._reacts = any(depends_on(part, problem.u) for part in (problem.source, *inflows))

    def residual(self) -> float:
        """Fit the system to the state, and measure u_t."""
        system = self.system
        system.state, system.extent = self.state, system.hull(self.state)
        system.begin(self.t, 0.0, [0.0])
        system.fit((self.t,))
        system.operator.stage(self._slope, self.state, self.t, 1.0, keep=0.0)
        residual = rms(system, self._slope.owned)
        if not math.isfinite(residual):
            raise system.not_finite(self.t)
        return residual

    def step(self, dt: float, size: float, guess: float | None = None) -> float:
        """Take a step, and return the size of its change. Newton may start from a constant."""
        system, solver, old, new = self.system, self.solver, self.state, self._next
        new.owned[:] = old.owned if guess is None else guess
        solver.solve(new, old, self.t, dt, 1e-2 * _SETTLED * size)
        drains = dt * solver.jacobian.drains
        close_budget(system, old, new, dt * solver.inflows, solver.defects, drains)
        change = new.owned - old.owned
        moved = rms(system, change)
        # A step much longer than a mode's growth time turns it round, towards an unstable state.
        if self._reacts and moved > _SETTLED * size:
            along = normalised(system, change) * normalised(system, self._slope.owned)
            if system.mass.total(along) < 0:
                raise Rejected("the solution keeps growing")
        self.state, self._next = new, old
        return moved

    def reach(self, rtol: float, atol: float, max_steps: int) -> tuple[float, float, int]:
        """The last and the first residual, and the number of steps."""
        system, solver = self.system, self.solver
        first = residual = self.residual()
        size, explicit = rms(system, self.state.owned), explicit_steps(system)
        if explicit.least == math.inf:
            # Nothing is stiff yet. The time in which u changes by its own size stands in.
            time = (size or system.states.size) / (first or 1.0) or 1.0
            explicit = ExplicitSteps(time, time)
        dt = 10 * explicit.least if solver.newton or self._reacts else _LONGEST * explicit.mean
        steps, growth, moved, cause = 0, 10.0, math.inf, ""
        advice = _IF_SLOW
        longest = _LONGEST
        flooded = self._reacts or not solver.newton
        for _ in range(max_steps):
            if residual == 0:
                return residual, first, steps
            try:
                before, moved = moved, self.step(dt, size)
            except Rejected as failure:
                if not flooded:
                    flooded = True
                    if self._flood(_LONG * explicit.mean, size):
                        dt, steps = _LONG * explicit.mean, steps + 1
                        continue
                dt, growth, cause = dt / 8, 2.0, f" The last failure: {failure}."
                if dt < SHORTEST * explicit.least:
                    advice = _IF_STUCK
                    break
                continue
            long = dt >= _LONG * explicit.mean
            if solver.newton and system.limit and not long:
                # Beyond the bounds a degenerate diffusivity is zero, and values would stay there.
                system.enforcer.everywhere(self.state)
            steps, residual, now = steps + 1, self.residual(), rms(system, self.state.owned)
            size = max(size, now)
            if solver.newton and (present := explicit_steps(system)).least < math.inf:
                explicit = present
            target = max(atol + rtol * first, 2e-15 * now / explicit.least)
            # Changes that shrink geometrically add up to this.
            to_come = moved and moved * max(1, moved / max(before - moved, 1e-2 * moved))
            if long and residual <= target and to_come <= _SETTLED * size:
                return residual, first, steps
            if growth * dt > longest * explicit.mean and moved > before / 2:
                longest = min(10 * longest, _UTMOST)
            dt, growth = min(growth * dt, longest * explicit.mean), min(1.5 * growth, 10.0)
        raise StepError(
            f"No steady state was reached in {steps} steps: the residual went from {first:.3g} to "
            f"{residual:.3g}.{self._diagnosis() or cause + advice} u is as it was."
        )

    def _flood(self, dt: float, size: float) -> bool:
        """Try one long step from a guess that is wet all over, and say whether it succeeded.

        Into a dry, degenerate medium, Newton's method moves a front by one cell an iteration.
        """
        low, high = self.system.states
        try:
            self.step(dt, max(size, high - low), guess=0.25 * low + 0.75 * high)
        except Rejected:
            return False
        self.residual()
        return True

    def _diagnosis(self) -> str:
        system, solver = self.system, self.solver
        self.residual()
        net = system.cells.sum(system.operator.inflows.sum())
        gross = system.mass.total(abs(self._slope.owned))
        drains = system.cells.sum(solver.jacobian.drains)
        if abs(net) > 0.5 * gross and not drains.any() and not self._reacts:
            return (
                f" Sources and walls bring in mass at a net rate of {net:.3g}, and nothing takes "
                "it out, so there is none. Balance them, or add a Dirichlet or Robin wall."
            )
        return ""


def settle(evolution: Evolution, rtol: Any, atol: Any, max_steps: Any) -> SteadyState:
    """Collective. Replace the state by the bounded steady one; after an error it is as it was.

    The time stays, and the change in mass is booked as assigned.
    """
    rtol, atol = checked_tolerance("rtol", rtol), checked_tolerance("atol", atol)
    if real("max_steps", max_steps, positive=True) != int(max_steps):
        raise InputTypeError(f"max_steps is {max_steps!r}; give a whole number.")
    system, problem = evolution.system, evolution.problem
    if any(depends_on(part, problem.t) for part in problem.expressions):
        raise InputError(
            "The coefficients or the boundary data depend on t, so a steady state is not defined. "
            "Write them with a Constant of their own in place of t, or use run(t_end)."
        )
    enforcer = system.enforcer
    totals, extent = enforcer.totals.copy(), system.extent
    try:
        with system.limiter.underflow.gradual() if extent.size < TINY else nullcontext():
            search = _Search(evolution)
            residual, first, steps = search.reach(rtol, atol, int(max_steps))
            correction = _enforce(evolution, search.state)
    except BaseException:
        enforcer.discard()
        enforcer.totals[:], system.extent = totals, extent
        raise
    finally:
        system.state = evolution.state
    evolution.assigned_mass += system.mass.total(search.state.owned - evolution.state.owned)
    evolution.state.owned[:] = search.state.owned
    evolution.steps += steps
    evolution.why_not_proven = evolution.why_not_proven or "no theorem covers a steady solve"
    system.extent = system.hull(evolution.state)
    evolution.integrator.prepare(evolution.state, evolution.t)
    return SteadyState(residual, first, correction, steps)


def _enforce(evolution: Evolution, state: Field) -> float:
    """Bring the steady state within bounds, unless that would hide what the problem does."""
    system, bare = evolution.system, state.owned.copy()
    if not system.limit:
        return 0.0
    scale = max(sizes(system, bare).scale, 1e-2 * system.bounds.size)
    repair = repair_size(system, bare) / (scale or 1.0)
    message = (
        f"The steady solution leaves the bounds {system.bounds.for_user()} by {repair:.0%} of its "
        "variation. Widen them if they are wrong for this problem; otherwise refine the mesh."
    )
    if repair > _WRONG_REPAIR:
        raise StepError(message)
    # Whatever drives u past given bounds has had all the time that it needs.
    system.begin(evolution.t, 1e100, [0.0])
    system.enforcer.survey(state)
    system.enforcer.everywhere(state)
    # Mass without room is the overshoot of a state that lies on a bound; no budget binds it.
    system.enforcer.totals[3:] = 0
    if repair > _LARGE_REPAIR:
        warn(message)
    return rms(system, np.subtract(state.owned, bare, out=bare))
