"""Backward Euler steps in pseudo-time, which lead to a steady state. The time t stands still."""

import math

from ..species.balance import close_budget
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Outcome, States
from .base import Scheme, SchemeOptions, Step
from .stage_solver import StageSolver

#: In steps this long, the slowest modes feel the Jacobian's error. This is the most accurate probe.
_PROBE = 2.0**-26


class BackwardEuler(Scheme):
    """It keeps the mass of a closed domain. What crosses the walls in pseudo-time is not booked."""

    def __init__(self, mixture: Mixture, options: SchemeOptions) -> None:
        super().__init__(mixture, options)
        self.solver = StageSolver(
            mixture, options.solver_parameters, options.options_prefix, _PROBE
        )

    def stable_step(self, ready: JointReady, wanted: float) -> float:
        return math.inf

    def attempt(self, ready: JointReady, state: States, step: Step) -> Outcome:
        solver, dt = self.solver, step.dt
        out = ready.spare()
        out.assign(state.values.owned)
        for k, level in enumerate(step.guess or ()):
            out[k].owned[:] = ready.operator.parts[k].constant(level, step.start)
        tolerance = step.tolerance.atol if step.tolerance else 0.0
        solver.solve(ready, out, state.values, step.start, dt, tolerance)
        drains = dt * solver.jacobian.drains
        close_budget(ready, state.values, out, dt * solver.inflows, solver.defects, drains)
        return ready.bare_attempt(out, step.end)._replace(final=step.bare)
