"""Solves y = base + shift L(y, t) with PETSc, and makes as few matrices as it can."""

import math
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..events import logged
from ..problem.limits import Limits
from ..semidiscrete.failures import NotFinite, Rejected
from ..semidiscrete.norms import power_of_two
from ..species.mixture import Mixture
from ..species.ready import JointReady
from ..species.values import Fields, joined, parted
from .jacobian import USUAL_PROBE, Jacobian, by_cell
from .solver_options import coarse_interpolation, solver_options, takes_whole_updates

_REASON = PETSc.SNES.ConvergedReason
#: The Jacobian is kept while each Newton update is at most this part of the one before.
_SLOW = 0.2
#: After one update only the residuals give a rate, and they flatter it. So it counts as this.
_FIRST_RATE = 0.5
#: The error is at most the last update over this, however slowly the updates shrink.
_SLOWEST = 0.01
#: With no tolerance, Newton's method goes to this part of u, which rounding may reach.
_ROUNDING = 1e-11
#: PETSc's norm has no weights, so an update may be this many times as large in ours.
_OTHER_NORM = 100.0
#: Shifts that differ by this part are equal steps, rounded differently, and share a matrix.
_SAME_SHIFT = 1e-10
#: An error estimate needs no more digits than these.
_ESTIMATE_RTOL = 1e-3
#: PETSc squares residuals, and takes those below 1e-50 for zero. Outside this range of sizes it is
#: handed u in another unit; inside, its monitors show the user's own.
_PLAIN_SIZES = Limits(1e-10, 1e30)
#: The units of species follow their sizes to within this power of two, since new ones need a new
#: matrix. None is less than the second number times the largest.
_UNBALANCED = 12
_LEAST_UNIT = 2.0**-200


def _unit_for(size: float) -> float:
    return 1.0 if _PLAIN_SIZES.holds((size, size)) else power_of_two(size)


def _name(reasons: Any, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


class _Equation(NamedTuple):
    """y = base + shift L(y, time). `size` is the largest value of y or its residual at first."""

    ready: JointReady
    y: Fields
    base: Fields
    time: float
    shift: float
    tolerance: np.ndarray | float
    size: np.ndarray | float = 0.0


class StageSolver:
    """A linear problem is one linear solve. Others get Newton's method with a lagged Jacobian.

    Attributes
    ----------
    newton : bool
        Whether one matrix cannot be exact for all stages.
    inflows : array
        The operator's inflows at the last solution.
    jacobians, matrices, solves, iterations : int
        How many Jacobians and matrices were made, systems solved, and Krylov iterations taken.
    """

    def __init__(
        self,
        mixture: Mixture,
        parameters: Mapping[str, Any] | None,
        prefix: str | None,
        probe: float = USUAL_PROBE,
        local: bool = False,
    ) -> None:
        """`local` says that the operators which it is given couple no cells."""
        cells = mixture.cells
        # Under MPI, the objects of solvers that have been dropped wait for this.
        PETSc.garbage_cleanup(cells.comm)
        self._mixture = mixture
        self._changes_in_time = mixture.changes_in_time
        self._weight_may_change = any(system.weight_inputs for system in mixture.systems)
        self.jacobian = Jacobian(mixture, probe, local)
        self.newton = self.jacobian.nonlinear or self._changes_in_time
        self.inflows = mixture.operator.inflows
        self.jacobians = self.matrices = self.solves = self.iterations = 0
        self._options = options = solver_options(
            cells, len(mixture), parameters, prefix, self.newton, local
        )
        self._matrix = self.jacobian.new_matrix(options.parameters["mat_type"])
        self._x, self._f = self._matrix.createVecs()
        self._residual = mixture.operator.new_state()
        # Where, when and for which version of the system the Jacobian was evaluated.
        self._point = mixture.operator.new_state()
        self._point_time = math.nan
        self._version = -1
        # The shift that the matrix is meant for, and whether it has been filled for that.
        self._shift = math.nan
        self._filled = False
        # The powers of two by which each species' rows and columns are multiplied.
        self._rows = self._columns = np.ones(len(mixture))
        self._snes = snes = PETSc.SNES().create(cells.comm)
        # PETSc holds its callbacks, and Python's collector cannot see a cycle through it.
        me = weakref.proxy(self)
        snes.setFunction(lambda _, x, f: me._function(x, f), self._f)
        snes.setJacobian(lambda *_: me._linearise(), self._matrix, self._matrix)
        self._own_test = not {"snes_rtol", "snes_atol", "snes_stol"} & set(options.parameters)
        if self.newton and self._own_test:
            snes.setConvergenceTest(lambda _, count, norms: me._converged(count, norms[2]))
        if options.parameters["snes_type"] != "ksponly":
            # A line search or a trust region may shorten the update, which then hides the error.
            snes.ksp.setPostSolve(lambda _, __, update: me._note_update(update))
        self._whole_updates = takes_whole_updates(options.parameters)
        try:
            options.set_from_options(snes)
            if any(system.problem.storage is not None for system in mixture.systems):
                snes.setLineSearchPreCheck(lambda _, step: me._restrain(step))
            if snes.ksp.pc.getType() == "mg":
                snes.ksp.pc.setMGInterpolation(1, coarse_interpolation(cells, len(mixture)))
        except PETSc.Error as error:
            raise _refused(error) from error
        # Absolute tolerances that the user gave are in the user's units.
        self._given_atols = [
            (solver, solver.atol)
            for solver, key in ((snes, "snes_atol"), (snes.ksp, "ksp_atol"))
            if key in options.parameters
        ]

    @property
    def kind(self) -> str:
        """The preconditioner, by PETSc's name."""
        return str(self._options.parameters["pc_type"])

    @property
    def defects(self) -> np.ndarray:
        """The mass [species, owned cell] by which the last solution misses its equation."""
        each = zip(self._mixture.masses, self._residual, strict=True)
        return np.array([np.einsum("ci,ci->c", mass.weights.owned, r.owned) for mass, r in each])

    @logged("MPSStageSolve")
    def solve(
        self,
        ready: JointReady,
        y: Fields,
        base: Fields,
        time: float,
        shift: float,
        tolerance: np.ndarray | float,
    ) -> None:
        """Collective. Improve the guess `y` until its error is about `tolerance`, or reject it."""
        self._equation = _Equation(ready, y, base, time, shift, tolerance)
        self._evaluate()
        size = self._mixture.largest(y.owned, self._residual.owned)
        self._equation = self._equation._replace(size=size)
        self._balance(size)
        self._use_unit(size)
        self._x.array[:] = by_cell(y.owned / self._units).ravel()
        self._at_guess = True
        self._slow = self._restrained = self._passed = False
        self._last_update = np.full(len(y), math.inf)
        self._last_norm = math.inf
        snes = self._snes
        try:
            with self._options.inserted_options(), np.errstate(all="ignore"):
                snes.solve(None, self._x)
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise error.__cause__ from None
            raise _refused(error) from error
        self.solves += snes.getIterationNumber()
        self.iterations += snes.getLinearSolveIterations()
        reason = snes.getConvergedReason()
        if reason == _REASON.CONVERGED_SNORM_RELATIVE and not self._is_small(tolerance):
            # PETSc takes a line search that gets nowhere for a sign of convergence.
            reason = _REASON.DIVERGED_LINE_SEARCH
        if reason > 0:
            self._function(self._x, self._f)
            if math.isfinite(self._f.norm()):
                return
        # The next solve starts from a new Jacobian and a new preconditioner.
        self._point_time = self._shift = math.nan
        if reason == _REASON.DIVERGED_LINEAR_SOLVE:
            cause = _name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())
            raise Rejected(f"the linear solver failed with {cause}")
        if reason > 0 or not math.isfinite(self._f.norm()):
            raise NotFinite("the residual is not finite")
        raise Rejected(f"Newton's method failed with {_name(_REASON, reason)}")

    def damped(self, values: np.ndarray) -> np.ndarray:
        """Collective. (1 − shift L')⁻¹ values, with the last matrix. That damps stiff modes."""
        if not self._filled or math.isnan(self._shift):
            return values
        ksp = self._snes.ksp
        rtol = ksp.rtol
        self._use_unit(self._mixture.largest(values))
        self._f.array_w[:] = self._weighted(values)
        ksp.setTolerances(rtol=max(rtol, _ESTIMATE_RTOL))
        with self._options.inserted_options():
            ksp.solve(self._f, self._x)
        ksp.setTolerances(rtol=rtol)
        return self._values(self._x) if ksp.is_converged else values

    def _balance(self, sizes: np.ndarray) -> None:
        """Collective. Give the species units in which a Krylov method sees them all alike."""
        if len(sizes) > 1:
            units = np.array([power_of_two(size or sizes.max()) for size in sizes])
            units = np.maximum(units / units.max(), _LEAST_UNIT)
            if abs(np.log2(units / self._columns)).max() > _UNBALANCED:
                self._columns = units
                self._filled = False
            capacities = self._mixture.cells.sum(self.jacobian.lumped.sum(axis=(1, 2)))
            relative = np.array([power_of_two(each / capacities[0]) for each in capacities])
            self._rows = 1 / (self._columns * relative)

    def _values(self, vector: PETSc.Vec) -> np.ndarray:
        """A vector of PETSc's as [species, cell, node], in the user's units."""
        values = vector.array_r.reshape(-1, len(self._mixture), self._mixture.cells.nodes)
        return self._units * values.swapaxes(0, 1)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        """The entries of PETSc's vector for a residual."""
        rows = self._rows[:, None, None]
        return by_cell(values * rows / self._unit * self.jacobian.lumped).ravel()

    def _use_unit(self, sizes: np.ndarray) -> None:
        """From now on, PETSc's vectors hold values of these sizes in a unit that suits it."""
        self._unit = unit = _unit_for((sizes / self._columns).max())
        self._units = unit * self._columns[:, None, None]
        for solver, atol in self._given_atols:
            solver.setTolerances(atol=atol / unit)

    def _evaluate(self) -> None:
        """Make the residual y − base − shift L(y, t)."""
        ready, y, base, time, shift, *_ = self._equation
        ready.operator.stage(self._residual, y, time, -shift, [(-1.0, base)], keep=0.0)
        self.inflows[:] = ready.operator.inflows

    @np.errstate(over="ignore", invalid="ignore")
    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        # PETSc's first call is at the guess, where `solve` has just evaluated.
        if not self._at_guess:
            self._equation.y.assign(self._values(x))
            self._evaluate()
        self._at_guess = False
        f.array_w[:] = self._weighted(self._residual.owned)

    def _linearise(self) -> None:
        """Leave the matrix alone if it will do: PETSc then keeps its preconditioner."""
        ready, y, _, time, shift, _, size = self._equation
        stale = self._version != ready.version
        # With the user's own test no rate is known, so each later iteration gets a new Jacobian.
        slow = self._slow if self._own_test else self.newton and self._snes.getIterationNumber() > 0
        if slow or math.isnan(self._point_time) or (stale and self._changes_in_time):
            self._point.assign(y.owned)
            self._point_time = time
            stale = True
        if stale:
            self._version = -1
            self.jacobians += 1
            changed = self.jacobian.evaluate(ready, self._point.owned, self._point_time, size)
            if changed or self._weight_may_change:
                self._filled = False
            self._version = ready.version
        if not abs(shift - self._shift) <= _SAME_SHIFT * shift:
            self._shift = shift
            self._filled = False
        if not self._filled:
            self.jacobian.fill(self._matrix, self._shift, self._rows, self._columns)
            self._filled = True
            self.matrices += 1

    def _restrain(self, step: PETSc.Vec) -> bool:
        """See `Operator.restrain`. PETSc's `step` is minus the update."""
        ready, y, _, time, _, tolerance, _ = self._equation
        updates = -self._values(step)
        each = zip(
            ready.operator.parts, y, updates, np.broadcast_to(tolerance, len(y)), strict=True
        )
        found = [part.restrain(own, update, time, allowed) for part, own, update, allowed in each]
        self._restrained = any(found)
        if self._restrained:
            step.array_w[:] = by_cell(-updates / self._units).ravel()
        return self._restrained

    def _note_update(self, update: PETSc.Vec) -> None:
        self._update = self._mixture.rms(self._values(update))

    def _is_small(self, tolerance: np.ndarray | float) -> bool:
        """Collective. Whether the last whole update bears out that it has ended the solve."""
        if self._passed:
            return True
        size = self._mixture.rms(self._equation.y.owned).max()
        allowed = _OTHER_NORM * max(self._snes.stol, _ROUNDING) * size
        return bool((self._update <= np.maximum(tolerance, allowed)).all())

    def _converged(self, count: int, norm: float) -> int:
        """Judge by the size of the update: a stiff residual says little about the error."""
        if not math.isfinite(norm):
            return _REASON.DIVERGED_DTOL
        if norm == 0:
            return _REASON.CONVERGED_FNORM_ABS
        mixture = self._mixture
        if self._restrained:
            # Such an update says nothing of the error, and has passed a bend in the law.
            self._slow = True
            self._last_update = np.zeros(len(mixture))
        elif count:
            update = self._update
            allowed = self._equation.tolerance
            if not np.all(allowed):
                rounding = _ROUNDING * mixture.rms(self._equation.y.owned)
                allowed = np.where(allowed, allowed, rounding)
            first = count == 1
            rate = update / self._last_update
            rate[first or self._last_update == 0] = max(norm / self._last_norm, _FIRST_RATE)
            # Updates that go on shrinking at this rate add up to the error.
            error = update * rate / np.maximum(1 - rate, _SLOWEST * rate)
            error = error if self._whole_updates else np.maximum(error, update)
            unsolved = ~(error <= allowed)
            if not unsolved.any():
                self._passed = True
                return _REASON.CONVERGED_SNORM_RELATIVE
            self._slow = rate[unsolved].max() > (_FIRST_RATE if first else _SLOW)
            self._last_update = update
        self._last_norm = norm
        return _REASON.DIVERGED_MAX_IT if count >= self._snes.max_it else _REASON.ITERATING

    def memory(self) -> dict[str, Any]:
        """Where the lagged matrix was made, so that a restarted run makes the same one."""
        known = (
            [] if math.isnan(self._point_time + self._shift) else [self._point_time, self._shift]
        )
        points = joined([{"linearised": point} for point in self._point]) if self.newton else {}
        return {"matrix": known} | points

    def restore(self, memory: dict[str, Any]) -> None:
        self._point_time, self._shift = memory["matrix"] or (math.nan, math.nan)
        self._version = -1
        self._filled = False
        if self.newton:
            self._point.assign(np.array([own["linearised"].owned for own in parted(memory)]))


def _refused(error: Exception) -> InputError:
    return InputError(
        "PETSc cannot use these solver_parameters. Start from {'pc_type': 'lu'} or "
        f"{{'pc_type': 'mg'}}. It says: {error}"
    )
