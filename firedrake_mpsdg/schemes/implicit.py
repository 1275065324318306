"""Implicit steps by the third-order, L-stable scheme ESDIRK3(2)4L[2]SA of Kennedy and Carpenter.

Its three implicit stages share one matrix. Each stage is itself of second order, which keeps the
third order when the boundary data depend on time.
"""

import math
from typing import Any

import numpy as np

from ..semidiscrete.failures import NotFinite
from ..species.balance import close_budget
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Outcome, States, plain
from ..stability.joint import JointLimit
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
_GROWTH_IF_CHEAP = 1.2
_GROWTH_IF_LINEAR = 2.5


class Implicit(Scheme):
    fractions = sorted(TIMES)
    stiff_response = 0.03
    solves_equations = True
    #: Whether its solves couple no cells.
    local = False
    remedy = (
        "Check solver_parameters. If a coefficient jumps as u passes some value, use the default "
        "scheme, which solves no equations."
    )

    def __init__(self, mixture: Mixture, options: SchemeOptions, cheap: bool = False) -> None:
        """`cheap` says that a new matrix costs less than a step."""
        super().__init__(mixture, options)
        self.solver = StageSolver(
            mixture, options.solver_parameters, options.options_prefix, local=self.local
        )
        cheap = cheap or self.solver.newton
        self.worthwhile_growth = _GROWTH_IF_CHEAP if cheap else _GROWTH_IF_LINEAR
        self._mixture = mixture
        self._base = mixture.operator.new_state()
        self._limit = JointLimit(mixture, TABLEAUX["ssprk33"])
        self._last_error = np.zeros(len(mixture))

    def stable_step(self, ready: JointReady, wanted: float) -> float:
        """Any step is stable if the penalty is. Measuring the explicit limit checks that."""
        if not all(part.space.penalty.assured for part in ready.operator.parts):
            self._limit.update(ready)
        return math.inf

    def attempt(self, ready: JointReady, state: States, step: Step) -> Outcome:
        operator, solver, base = ready.operator, self.solver, self._base
        u, dt = state.values.owned, step.dt
        weights = BUTCHER[-1]
        # Slopes are dt L at each stage. Later ones come from the stage's equation, since
        # evaluating L would multiply the solver's error by the stiffness.
        slopes = np.empty((len(TIMES), *u.shape))
        operator.stage(base, state.values, step.start, dt, keep=0.0)
        if operator.cells.any(operator.extents[:, 1] == np.inf):
            raise NotFinite("the residual is not finite")
        slopes[0] = base.owned
        inflows = dt * weights[0] * operator.inflows
        defects = np.zeros(u.shape[:2])
        tolerance = self._newton_tolerance(ready, step.tolerance, u, slopes[0])
        out = ready.spare()
        out.assign(u)
        for i in range(1, len(TIMES)):
            base.assign(u + np.tensordot(BUTCHER[i, :i], slopes[:i], 1))
            if i > 1 and solver.newton:
                out.assign(u + TIMES[i] / TIMES[i - 1] * (out.owned - u))
            solver.solve(ready, out, base, step.start + TIMES[i] * dt, GAMMA * dt, tolerance)
            slopes[i] = (out.owned - base.owned) / GAMMA
            inflows += dt * weights[i] * solver.inflows
            defects += weights[i] / GAMMA * solver.defects
        drains = GAMMA * dt * solver.jacobian.drains
        close_budget(ready, state.values, out, inflows, defects, drains)
        error = np.zeros(len(u))
        if step.tolerance or solver.newton:
            error = self._mixture.rms(solver.damped(np.tensordot(ERROR_WEIGHTS, slopes, 1)))
        if not step.tolerance:
            # A given step is not judged. Its error only says how well to solve the next.
            self._last_error = error
            error = np.zeros(len(u))
        return ready.bare_attempt(out, step.end, inflows, error)

    def _newton_tolerance(
        self, ready: JointReady, tolerance: Tolerance | None, u: np.ndarray, slope: np.ndarray
    ) -> np.ndarray | float:
        if not self.solver.newton:
            return 0.0
        mixture = self._mixture
        size = mixture.scales(u)
        if not size.all():
            data = np.array([one.valid_range.size for one in ready.species])
            size = np.where(size, size, _SIZE_FROM_ZERO * np.where(data, data, mixture.rms(slope)))
        if tolerance:
            fineness = np.where(tolerance.rtol, np.minimum(tolerance.rtol / _FINE, 1.0), 1.0)
            allowed = (
                _OF_TOLERANCE * np.cbrt(fineness) * tolerance.allowed(tolerance.size(mixture, u))
            )
        else:
            allowed = np.minimum(_OF_LAST_ERROR * self._last_error, _MOST * size)
        return np.maximum(allowed, _LEAST * size)

    def memory(self) -> dict[str, Any]:
        return self.solver.memory() | {"error": plain(self._last_error)}

    def restore(self, memory: dict[str, Any]) -> None:
        self.solver.restore(memory)
        self._last_error = np.atleast_1d(memory["error"])
