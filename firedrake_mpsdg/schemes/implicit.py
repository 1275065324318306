"""Implicit steps by the third-order, L-stable scheme ESDIRK3(2)4L[2]SA of Kennedy and Carpenter.

Its three implicit stages share one matrix. Each stage is itself of second order, which keeps the
third order when the boundary data depend on time.
"""

import math
from typing import Any

import numpy as np

from ..semidiscrete.balance import close_budget
from ..semidiscrete.failures import NotFinite
from ..semidiscrete.norms import rms, sizes
from ..semidiscrete.ready import Ready
from ..semidiscrete.state import Attempt, State
from ..semidiscrete.system import System
from ..stability.limit import StabilityLimit
from ..stability.tableaux import TABLEAUX
from .base import Scheme, SchemeOptions, Step, Tolerance
from .stage_solver import StageSolver


def _tableau() -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """γ, the stage times, Butcher's matrix and the weights of the error, from their conditions."""
    gamma = float(np.sort(np.roots([1, -3, 3 / 2, -1 / 6]).real)[1])
    c = np.array([0, 2 * gamma, 3 / 5, 1])
    a = np.diag([0, gamma, gamma, gamma])
    for i in (1, 2, 3):
        powers = np.arange(i)
        moments = c[i] ** (powers + 1) / (powers + 1) - gamma * c[i] ** powers
        a[i, :i] = np.linalg.solve(c[:i] ** powers[:, None], moments)
    # The error's weights vanish on 1 and t, stay bounded on stiff modes, and give dt³ u‴ / 40,
    # which is about the scheme's true error in a step as long as the solution's own time scale.
    stiff = np.append(1, -np.linalg.solve(a[1:, 1:], a[1:, 0]))
    return gamma, c, a, np.linalg.solve([c**0, c, stiff, c**2 / 2], [0, 0, 0, 1 / 40])


GAMMA, TIMES, BUTCHER, ERROR_WEIGHTS = _tableau()
#: Newton's error may be this part of a chosen step's tolerance, so that it hardly adds to it.
_OF_TOLERANCE = 0.03
#: Below this relative tolerance that part shrinks as the steps do, since Newton's errors add up.
_FINE = 1e-4
#: In a given step it may be this part of the last one's estimated error, which may since have
#: fallen, and at most the second number times the size of u.
_OF_LAST_ERROR = 0.003
_MOST = 1e-6
#: It need be no less than this part of that size, which rounding in a stiff solve may reach.
_LEAST = 1e-11
#: A state of zero has no size. This part of the data's, or of the first slope's, stands in.
_SIZE_FROM_ZERO = 1e-2
#: A new step needs a new factorisation. Newton's method makes many anyway; a linear problem not.
_GROWTH_WITH_NEWTON = 1.2
_GROWTH_IF_LINEAR = 2.5


class Implicit(Scheme):
    fractions = sorted(TIMES)
    stiff_response = 0.03
    solves_equations = True
    remedy = (
        "Check solver_parameters. If a coefficient jumps as u passes some value, use the default "
        "scheme, which solves no equations."
    )

    def __init__(self, system: System, options: SchemeOptions) -> None:
        super().__init__(system, options)
        self.solver = StageSolver(system, options.solver_parameters, options.options_prefix)
        self.worthwhile_growth = _GROWTH_WITH_NEWTON if self.solver.newton else _GROWTH_IF_LINEAR
        self._mass = system.mass
        self._base = system.operator.new_state()
        self._limit = StabilityLimit(system, TABLEAUX["ssprk33"])
        self._last_error = 0.0

    def stable_step(self, ready: Ready, wanted: float) -> float:
        """Any step is stable if the penalty is. Measuring the explicit limit checks that."""
        if not ready.operator.space.penalty.assured:
            self._limit.update(ready)
        return math.inf

    def attempt(self, ready: Ready, state: State, step: Step) -> Attempt:
        operator, solver, base = ready.operator, self.solver, self._base
        u, dt = state.values.owned, step.dt
        weights = BUTCHER[-1]
        # Slopes are dt L at each stage. Later ones come from the stage's equation, since
        # evaluating L would multiply the solver's error by the stiffness.
        slopes = np.empty((len(TIMES), *u.shape))
        operator.stage(base, state.values, step.start, dt, keep=0.0)
        if operator.cells.any(operator.extent[1] == np.inf):
            raise NotFinite("the residual is not finite")
        slopes[0] = base.owned
        inflows = dt * weights[0] * operator.inflows
        defects = np.zeros(len(u))
        tolerance = self._newton_tolerance(ready, step.tolerance, u, slopes[0])
        out = ready.pool.spare()
        out.owned[:] = u
        for i in range(1, len(TIMES)):
            np.add(u, np.tensordot(BUTCHER[i, :i], slopes[:i], 1), out=base.owned)
            if i > 1 and solver.newton:
                out.owned[:] = u + TIMES[i] / TIMES[i - 1] * (out.owned - u)
            solver.solve(ready, out, base, step.start + TIMES[i] * dt, GAMMA * dt, tolerance)
            slopes[i] = (out.owned - base.owned) / GAMMA
            inflows += dt * weights[i] * solver.inflows
            defects += weights[i] / GAMMA * solver.defects
        drains = GAMMA * dt * solver.jacobian.drains
        close_budget(ready, state.values, out, inflows, defects, drains)
        error = 0.0
        if step.tolerance or solver.newton:
            error = rms(self._mass, solver.damped(np.tensordot(ERROR_WEIGHTS, slopes, 1)))
        if not step.tolerance:
            # A given step is not judged. Its error only says how well to solve the next.
            self._last_error = error
            error = 0.0
        return ready.bare_attempt(out, step.end, inflows, error)

    def _newton_tolerance(
        self, ready: Ready, tolerance: Tolerance | None, u: np.ndarray, slope: np.ndarray
    ) -> float:
        if not self.solver.newton:
            return 0.0
        size = sizes(self._mass, u).scale
        size = size or _SIZE_FROM_ZERO * (ready.valid_range.size or rms(self._mass, slope))
        if tolerance:
            part = _OF_TOLERANCE * min((tolerance.rtol or _FINE) / _FINE, 1.0) ** (1 / 3)
            allowed = part * tolerance.allowed(tolerance.size(self._mass, u))
        else:
            allowed = min(_OF_LAST_ERROR * self._last_error, _MOST * size)
        return max(allowed, _LEAST * size)

    def memory(self) -> dict[str, Any]:
        return self.solver.memory() | {"error": self._last_error}

    def restore(self, memory: dict[str, Any]) -> None:
        self.solver.restore(memory)
        self._last_error = memory["error"]
