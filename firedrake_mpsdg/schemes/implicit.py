"""Implicit steps by the third-order, L-stable scheme ESDIRK3(2)4L[2]SA of Kennedy and Carpenter.

Its three implicit stages share one matrix. Each stage is itself of second order, which keeps the
third order when the boundary data depend on time.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..mesh.cells import Field
from ..semidiscrete.balance import close_budget
from ..semidiscrete.norms import rms, sizes
from ..semidiscrete.system import System
from ..stability.limit import StabilityLimit
from ..stability.tableaux import TABLEAUX
from ..stepping.controlled import ControlledIntegrator, Rejected, Trial
from .stage_solver import StageSolver


def _tableau() -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """γ, the stage times, Butcher's matrix and the weights of the error, from their conditions."""
    gamma = float(np.sort(np.roots([1, -3, 3 / 2, -1 / 6]).real)[1])
    c, a = np.array([0, 2 * gamma, 3 / 5, 1]), np.diag([0, gamma, gamma, gamma])
    for i in (1, 2, 3):
        powers = np.arange(i)
        moments = c[i] ** (powers + 1) / (powers + 1) - gamma * c[i] ** powers
        a[i, :i] = np.linalg.solve(c[:i] ** powers[:, None], moments)
    # The error's weights vanish on 1 and t, stay bounded on stiff modes, and give dt³ u‴ / 40,
    # which is about the scheme's true error in a step as long as the solution's own time scale.
    stiff = np.append(1, -np.linalg.solve(a[1:, 1:], a[1:, 0]))
    return gamma, c, a, np.linalg.solve([c**0, c, stiff, c**2 / 2], [0, 0, 0, 1 / 40])


GAMMA, TIMES, BUTCHER, ERROR_WEIGHTS = _tableau()
#: Newton's error: against the tolerance of a chosen step, against the estimated error of the last
#: given one, and at least, against the size of u.
_NEWTON_CHOSEN, _NEWTON_GIVEN, _NEWTON_LEAST = 0.03, 0.003, 1e-11
#: The most that the error estimate shows of a unit change in the stiff modes.
_RESPONSE = 0.03


class ImplicitIntegrator(ControlledIntegrator):
    fractions = np.sort(TIMES)
    remedy = (
        "Check solver_parameters. If a coefficient jumps as u passes some value, use the default "
        "scheme, which solves no equations."
    )

    def __init__(
        self,
        system: System,
        dt: float | None,
        rtol: float | None,
        atol: float | None,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        super().__init__(system, "implicit", dt, rtol, atol)
        self.solver = StageSolver(system, solver_parameters, options_prefix)
        self.worthwhile_growth = 1.2 if self.solver.newton else 2.5
        self._base, self._error = system.operator.new_state(), 0.0
        self._limit = StabilityLimit(system, TABLEAUX["ssprk33"])

    def stable_step(self, wanted: float) -> float:
        """Any step is stable if the penalty is. Measuring the explicit limit checks that."""
        if not self.system.space.penalty.assured:
            self._limit.update()
        return math.inf

    def attempt(self, out: Field, start: Field, t: float, dt: float) -> Trial:
        system, solver, base, u = self.system, self.solver, self._base, start.owned
        # Slopes are dt L at each stage. Later ones come from the stage's equation, since
        # evaluating L would multiply the solver's error by the stiffness.
        slopes = np.empty((4, *u.shape))
        system.operator.stage(base, start, t, dt, keep=0.0)
        if system.cells.any(system.operator.extent[1] == np.inf):
            raise Rejected("the residual is not finite", finite=False)
        slopes[0], inflows = base.owned, dt * BUTCHER[3, 0] * system.operator.inflows
        defects, tolerance = np.zeros(len(u)), self._newton_tolerance(u, slopes[0])
        out.owned[:] = u
        for i in (1, 2, 3):
            np.add(u, np.tensordot(BUTCHER[i, :i], slopes[:i], 1), out=base.owned)
            if i > 1 and solver.newton:
                out.owned[:] = u + TIMES[i] / TIMES[i - 1] * (out.owned - u)
            solver.solve(out, base, t + TIMES[i] * dt, GAMMA * dt, tolerance)
            slopes[i] = (out.owned - base.owned) / GAMMA
            inflows += dt * BUTCHER[3, i] * solver.inflows
            defects += BUTCHER[3, i] / GAMMA * solver.defects
        close_budget(system, start, out, inflows, defects, GAMMA * dt * solver.jacobian.drains)
        error = 0.0
        if solver.newton or not self.given:
            estimate = solver.damped(np.tensordot(ERROR_WEIGHTS, slopes, 1))
            if self.given:
                self._error = rms(system, estimate)
            else:
                error = self.control.own_error(estimate, _RESPONSE, u)
        return Trial(
            inflows, error, system.hull(out) if system.stiffness.nonlinear else system.extent
        )

    def _newton_tolerance(self, u: np.ndarray, slope: np.ndarray) -> float:
        if not self.solver.newton:
            return 0.0
        size = sizes(self.system, u)
        # A state of zero gives no scale; the data or the first slope then does.
        scale = size.scale or 1e-2 * (self.system.states.size or rms(self.system, slope))
        least = _NEWTON_LEAST * scale
        if self.given:
            return max(least, min(_NEWTON_GIVEN * self._error, 1e-6 * scale))
        return max(least, _NEWTON_CHOSEN * self.control.tolerance(u))

    def memory(self) -> dict[str, Any]:
        return super().memory() | self.solver.memory() | {"error": self._error}

    def restore(self, memory: dict[str, Any]) -> None:
        super().restore(memory)
        self.solver.restore(memory)
        self._error = memory["error"]
