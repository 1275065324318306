"""Backward Euler steps in pseudo-time, which lead to a steady state. The time t stands still."""

import math

from ..semidiscrete.balance import close_budget
from ..semidiscrete.ready import Ready
from ..semidiscrete.state import Attempt, State
from ..semidiscrete.system import System
from .base import Scheme, SchemeOptions, Step
from .stage_solver import StageSolver

#: In steps this long, the slowest modes feel the Jacobian's error. This is the most accurate probe.
_PROBE = 2.0**-26


class BackwardEuler(Scheme):
    """It keeps the mass of a closed domain. What crosses the walls in pseudo-time is not booked."""

    def __init__(self, system: System, options: SchemeOptions) -> None:
        super().__init__(system, options)
        self.solver = StageSolver(system, options.solver_parameters, options.options_prefix, _PROBE)

    def stable_step(self, ready: Ready, wanted: float) -> float:
        return math.inf

    def attempt(self, ready: Ready, state: State, step: Step) -> Attempt:
        solver, dt = self.solver, step.dt
        out = ready.pool.spare()
        out.owned[:] = state.values.owned
        if step.guess is not None:
            out.owned[:] = ready.operator.constant(step.guess, step.start)
        tolerance = step.tolerance.atol if step.tolerance else 0.0
        solver.solve(ready, out, state.values, step.start, dt, tolerance)
        drains = dt * solver.jacobian.drains
        close_budget(ready, state.values, out, dt * solver.inflows, solver.defects, drains)
        return ready.bare_attempt(out, step.end)._replace(final=step.bare)
