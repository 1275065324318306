"""Solves y = base + shift L(y, t) with PETSc, and makes as few matrices as it can."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..events import logged
from ..mesh.cells import Field
from ..problem.limits import Limits
from ..semidiscrete.norms import largest, power_of_two, rms
from ..semidiscrete.system import System
from ..stepping.controlled import Rejected
from .jacobian import Jacobian
from .solver_options import coarse_interpolation, solver_options

_REASON = PETSc.SNES.ConvergedReason
#: The Jacobian is kept while each Newton update is at most this part of the one before.
_SLOW = 0.2
#: PETSc squares residuals, and takes those below 1e-50 for zero. Outside this range of sizes it is
#: handed u in another unit; inside, its monitors show the user's own.
_PLAIN_SIZES = Limits(1e-10, 1e30)


def _unit_for(size: float) -> float:
    return 1.0 if _PLAIN_SIZES.holds((size, size)) else power_of_two(size)


def _name(reasons: Any, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


class StageSolver:
    """A linear problem is one linear solve. Others get Newton's method with a lagged Jacobian.

    Attributes
    ----------
    inflows : array
        The operator's inflows at the last solution.
    matrices, solves, iterations : int
        How many matrices were made, linear systems solved, and Krylov iterations taken.
    """

    def __init__(
        self, system: System, parameters: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        self._system, cells = system, system.cells
        # Under MPI, the objects of solvers that have been dropped wait for this.
        PETSc.garbage_cleanup(cells.comm)
        self.jacobian = Jacobian(system)
        self.newton = self.jacobian.nonlinear or system.stiffness.changes_in_time
        self._options = options = solver_options(cells, parameters, prefix, self.newton)
        self._matrix = self.jacobian.new_matrix(options.parameters["mat_type"])
        self._x, self._f = self._matrix.createVecs()
        self._out, self._point = system.operator.new_state(), system.operator.new_state()
        self.inflows = system.operator.inflows.copy()
        self.matrices = self.solves = self.iterations = 0
        # The time of the Jacobian at `_point`, the system's version then, and the matrix's shift.
        self._when, self._version, self._filled, self._current = math.nan, -1, math.nan, False
        self._snes = snes = PETSc.SNES().create(cells.comm)
        me = weakref.proxy(self)
        snes.setFunction(lambda _, x, f: me._function(x, f), self._f)
        snes.setJacobian(lambda *_: me._linearise(), self._matrix, self._matrix)
        self._own_test = not {"snes_rtol", "snes_atol", "snes_stol"} & set(options.parameters)
        if self.newton and self._own_test:
            snes.setConvergenceTest(lambda _, count, norms: me._converged(count, norms[2]))
        try:
            options.set_from_options(snes)
            if snes.ksp.pc.getType() == "mg":
                snes.ksp.pc.setMGInterpolation(1, coarse_interpolation(cells))
        except PETSc.Error as error:
            raise self._refused(error) from error
        # Absolute tolerances that the user gave are in the user's units.
        self._given_atols = [
            (solver, solver.atol)
            for solver, key in ((snes, "snes_atol"), (snes.ksp, "ksp_atol"))
            if key in options.parameters
        ]

    @property
    def defects(self) -> np.ndarray:
        """The mass by which each owned cell misses its equation at the last solution."""
        return np.einsum("ci,ci->c", self._system.mass.weights.owned, self._out.owned)

    def _refused(self, error: Exception) -> InputError:
        return InputError(
            "PETSc cannot use these solver_parameters. Start from {'pc_type': 'lu'} or "
            f"{{'pc_type': 'mg'}}. It says: {error}"
        )

    @logged("MPSStageSolve")
    def solve(self, y: Field, base: Field, time: float, shift: float, tolerance: float) -> None:
        """Collective. Improve the guess `y` until its error is about `tolerance`, or reject it."""
        self._y, self._base, self._time, self._shift = y, base, time, shift
        self._tolerance, self._last, self._slow = tolerance, (math.inf, math.inf), False
        self._evaluate()
        self._size = largest(self._system, y.owned, self._out.owned)
        self._use_unit(_unit_for(self._size))
        self._x.array[:] = y.owned.ravel() / self._unit
        self._at_guess = True
        snes = self._snes
        try:
            with self._options.inserted_options(), np.errstate(all="ignore"):
                snes.solve(None, self._x)
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise error.__cause__ from None
            raise self._refused(error) from error
        self.solves += snes.getIterationNumber()
        self.iterations += snes.getLinearSolveIterations()
        reason = snes.getConvergedReason()
        if reason > 0:
            self._function(self._x, self._f)
            if math.isfinite(self._f.norm()):
                return
        self.forget()
        if reason == _REASON.DIVERGED_LINEAR_SOLVE:
            cause = _name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())
            raise Rejected(f"the linear solver failed with {cause}")
        if reason > 0 or not math.isfinite(self._f.norm()):
            raise Rejected("the residual is not finite", finite=False)
        raise Rejected(f"Newton's method failed with {_name(_REASON, reason)}")

    def damped(self, values: np.ndarray) -> np.ndarray:
        """Collective. (1 − shift L')⁻¹ values, with the last matrix. That damps stiff modes."""
        if not self._current or math.isnan(self._filled):
            return values
        ksp = self._snes.ksp
        rtol = ksp.rtol
        self._use_unit(_unit_for(largest(self._system, values)))
        self._f.array_w[:] = (values / self._unit * self._system.mass.weights.owned).ravel()
        ksp.rtol = max(rtol, 1e-3)
        with self._options.inserted_options():
            ksp.solve(self._f, self._x)
        ksp.rtol = rtol
        return self._unit * self._x.array_r.reshape(values.shape) if ksp.is_converged else values

    def forget(self) -> None:
        """Make the next solve start from a new Jacobian and a new preconditioner."""
        self._when = self._filled = math.nan

    def _use_unit(self, unit: float) -> None:
        """From now on, PETSc's vectors hold values divided by `unit`."""
        self._unit = unit
        for solver, atol in self._given_atols:
            solver.atol = atol / unit

    def _evaluate(self) -> None:
        """Make `_out` y − base − shift L(y, t)."""
        operator = self._system.operator
        operator.stage(self._out, self._y, self._time, -self._shift, [(-1.0, self._base)], 0.0)
        self.inflows[:] = operator.inflows

    @np.errstate(over="ignore", invalid="ignore")
    def _function(self, x: Any, f: Any) -> None:
        # PETSc's first call is at the guess, where `solve` has just evaluated.
        if not self._at_guess:
            self._y.owned[:] = self._unit * x.array_r.reshape(self._y.owned.shape)
            self._evaluate()
        self._at_guess = False
        f.array_w[:] = (self._out.owned / self._unit * self._system.mass.weights.owned).ravel()

    def _linearise(self) -> None:
        """Leave the matrix alone if it will do: PETSc then keeps its preconditioner."""
        system, again = self._system, self._snes.getIterationNumber() > 0
        changed = self._version != system.version
        slow = self._slow if self._own_test else again and self.newton
        if slow or math.isnan(self._when) or (changed and system.stiffness.changes_in_time):
            self._point.owned[:], self._when, changed = self._y.owned, self._time, True
        if changed:
            self._version = -1
            moved = self.jacobian.evaluate(self._point.owned, self._when, self._size)
            if moved or system.weight_inputs:
                self._current = False
            self._version = system.version
        if not abs(self._shift - self._filled) <= 1e-10 * self._shift:
            self._filled, self._current = self._shift, False
        if not self._current:
            self.jacobian.fill(self._matrix, self._filled)
            self.matrices, self._current = self.matrices + 1, True

    def _converged(self, count: int, norm: float) -> int:
        """Judge by the size of the update: a stiff residual says little about the error."""
        if not math.isfinite(norm):
            return _REASON.DIVERGED_DTOL
        if norm == 0:
            return _REASON.CONVERGED_FNORM_ABS
        size = math.inf
        if count:
            update = self._snes.getSolutionUpdate().array_r
            size = self._unit * rms(self._system, update.reshape(self._y.owned.shape))
            if size == 0:
                return _REASON.CONVERGED_SNORM_RELATIVE
            rate = size / self._last[0] if count > 1 else max(norm / self._last[1], 0.5)
            tolerance = self._tolerance or 1e-11 * rms(self._system, self._y.owned)
            if size * rate / max(1 - rate, 0.01 * rate) <= tolerance:
                return _REASON.CONVERGED_SNORM_RELATIVE
            self._slow = rate > (_SLOW if count > 1 else 0.5)
        self._last = size, norm
        return _REASON.DIVERGED_MAX_IT if count >= self._snes.max_it else _REASON.ITERATING

    def memory(self) -> dict[str, Any]:
        """Where the lagged matrix was made, so that a restarted run makes the same one."""
        known = [] if math.isnan(self._when + self._filled) else [self._when, self._filled]
        return {"matrix": known} | ({"linearised": self._point} if self.newton else {})

    def restore(self, memory: dict[str, Any]) -> None:
        known = list(memory["matrix"])
        self._when, self._filled = known or (math.nan, math.nan)
        self._version, self._current = -1, False
        if self.newton:
            self._point.owned[:] = memory["linearised"].owned
