"""A state moving through time, and its exchange with the user's `u` and `t`."""

import math
from typing import Any

import numpy as np

from ..bounds.underflow import TINY
from ..errors import StepError, real
from ..events import logged
from ..pointwise.dependencies import Watch, depends_on, is_zero
from ..problem.conditions import Neumann
from ..semidiscrete.system import REVIEW, System
from ..stability.tableaux import TABLEAUX
from .budget_check import BudgetCheck
from .integrator import Step
from .options import Scheme
from .pace import Pace, Stretch

#: With a source or with data that depend on t, a run takes at least this many automatic steps.
_FEWEST_STEPS = 100


class Evolution:
    """Steps work on a state of their own. `publish` hands it to the user, `absorb` takes theirs.

    Attributes
    ----------
    inflows : array
        The mass that this rank's sources and each of its walls have brought in.
    initial_mass, assigned_mass : float
        ∫ M u at the start, and what assignments to u or to the weight have added since.
    why_not_proven : str or None
        What kept the theorems from covering the first step that they did not cover.
    """

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system, self.scheme = system, scheme
        self.problem = problem = system.problem
        self.t = self.start = real("t", problem.t)
        self.state = system.operator.new_state()
        self.steps, self.assigned_mass = 0, 0.0
        self.inflows = np.zeros_like(system.operator.inflows)
        self.why_not_proven: str | None = None
        self._forced = not is_zero(problem.source) or any(
            depends_on(part, problem.t) for part in problem.expressions
        )
        self._watch = Watch(problem.inputs(), system.cells.comm)
        self._pace = Pace(system)
        self.integrator = scheme.integrator(system)
        problem.read_solution()
        problem.state_range()
        self.state.owned[:] = problem.nodal.read(problem.u)
        projected = problem.holds_projection()
        if problem.projection and not projected:
            system.policy.take_in(problem.projection.values)
        with system.limiter.underflow.gradual():
            system.admit(self.state, self.t, projected)
        self.integrator.prepare(self.state, self.t)
        self.initial_mass = system.enforcer.survey(self.state).mass
        self.budget = BudgetCheck(system)
        self.budget.restart(self.state)
        self.publish()

    @logged("MPSPublish")
    def publish(self) -> None:
        """Collective. Make the user's `u` and `t` those of the last good step."""
        problem, system = self.problem, self.system
        problem.nodal.write(problem.u, self.state.owned, system.bounds if system.limit else None)
        problem.t.assign(self.t)
        self._published = problem.nodal.unknowns(problem.u, self.state.owned)
        problem.write_solution()

    @logged("MPSAbsorb")
    def absorb(self) -> None:
        """Collective. Take in whatever the user has assigned since `publish`."""
        problem, system = self.problem, self.system
        problem.check_mesh_unmoved()
        problem.read_solution()
        changes, t = self._watch.changes(), real("t", problem.t)
        assigned = system.cells.any(not np.array_equal(problem.u.dat.data_ro, self._published))
        if not (changes or assigned or t != self.t):
            return
        before = system.mass.total(self.state.owned)
        try:
            system.notice(changes, t)
            if assigned or changes.touch(system.weight_inputs):
                problem.state_range()
                given = system.operator.new_state()
                given.owned[:] = problem.nodal.read(problem.u)
                system.admit(given, t)
                self.state.owned[:] = given.owned
                self._published = problem.nodal.unknowns(problem.u, self.state.owned)
        finally:
            system.state = self.state
            self.assigned_mass += system.mass.total(self.state.owned) - before
            if assigned or changes.touch(system.weight_inputs):
                self.budget.restart(self.state)
        if t != self.t:
            self.start = t
        if t != self.t or changes:
            self._pace.forget()
        self.t = t
        self._watch.accept()
        system.policy.look(t)
        self.integrator.prepare(self.state, t)

    @logged("MPSStep")
    def step(self, t_end: float = math.inf, horizon: float = math.inf) -> None:
        """Collective. One step, to `t_end` at the latest, in a run that ends at `horizon`."""
        if self.system.extent.size < TINY:
            with self.system.limiter.underflow.gradual():
                self._step(t_end, horizon)
        else:
            self._step(t_end, horizon)

    def _step(self, t_end: float, horizon: float) -> None:
        enforcer = self.system.enforcer
        span = horizon - min(self.start, self.t)
        longest = span / _FEWEST_STEPS if self._forced else math.inf
        totals, extent = enforcer.totals.copy(), self.system.extent
        stretch = Stretch(self.t, t_end - self.t, t_end)
        if not self.scheme.dt:
            asked = min(self.integrator.dt, longest)
            stretch = self._pace.stretch(self.t, asked, t_end, (self.start, horizon))
            longest = min(longest, stretch.longest)
        try:
            enforcer.follow(self.state, extent)
            step = self.integrator.step(self.state, stretch.start, stretch.length, longest)
            if self.problem.bcs or enforcer.refunds:
                step.inflows[:] += enforcer.totals[4:]
                enforcer.totals[4:] = 0
            if enforcer.totals[3]:
                self._turn_back(step)
            self.budget.accept(step.state, step.inflows, self.t)
        except BaseException:
            enforcer.discard()
            enforcer.totals[:], self.system.extent = totals, extent
            raise
        self.state = self.system.state = step.state
        self.steps += 1
        self.t = stretch.end if step.dt == stretch.length else stretch.start + step.dt
        self.inflows += step.inflows
        self.why_not_proven = self.why_not_proven or step.why_not_proven
        if self.steps % REVIEW == 0 and self.scheme.name in TABLEAUX:
            self.system.review(self.state, lambda: self.system.euler_step(self.t, step.dt))

    def memory(self) -> dict[str, Any]:
        """Collective. What a restart needs besides the problem, the same on every rank."""
        system, cells = self.system, self.system.cells
        sources, *walls = cells.sum(self.inflows).tolist()
        return {
            "state": self.state,
            "t": self.t,
            "start": self.start,
            "steps": self.steps,
            "why_not_proven": self.why_not_proven,
            "totals": cells.sum(system.enforcer.totals[:3]).tolist(),
            "mass": system.mass.total(self.state.owned),
            "initial_mass": self.initial_mass,
            "assigned_mass": self.assigned_mass,
            "sources": sources,
            "walls": {str(c.names): x for c, x in zip(self.problem.bcs, walls, strict=True)},
            "pace": self._pace.memory(),
            "system": system.memory(),
            "integrator": self.integrator.memory(),
        }

    def restore(self, memory: dict[str, Any]) -> None:
        """Collective. Go on from `memory`, whose state and time this evolution was made with.

        "system" and "integrator" are left out if they were made with other options.
        """
        system, first = self.system, self.system.cells.comm.rank == 0
        self.start, self.steps = memory["start"], memory["steps"]
        self.why_not_proven = memory["why_not_proven"]
        if "system" in memory:
            self.state.owned[:] = memory["state"].owned
            system.restore(memory["system"], self.state, self.t)
        walls = dict(memory["walls"])
        inflows = [memory["sources"], *(walls.pop(str(c.names), 0.0) for c in self.problem.bcs)]
        self.inflows[:] = np.multiply(first, inflows)
        system.enforcer.totals[:3] = np.multiply(first, memory["totals"])
        # A new weight, and the past inflow of a wall that has gone, count as assigned.
        gained = system.mass.total(self.state.owned) - memory["mass"]
        gained *= abs(gained) > 1e-13 * system.enforcer.survey(self.state).size
        self.initial_mass = memory["initial_mass"]
        self.assigned_mass = memory["assigned_mass"] + gained + sum(walls.values())
        if "integrator" in memory:
            self._pace.restore(memory["pace"])
            self.integrator.restore(memory["integrator"])
        self.integrator.prepare(self.state, self.t)
        self.budget.restart(self.state)
        self.publish()

    def _turn_back(self, step: Step) -> None:
        """Mass for which a whole part of the mesh has no room came in by a wall or a source that
        overshot within the step. It is taken off the accounts that depend on u."""
        system, totals = self.system, self.system.enforcer.totals
        amount, totals[3] = float(totals[3]), 0.0
        problem = self.problem
        elastic = [depends_on(problem.source, problem.u)]
        elastic += [
            not isinstance(wall, Neumann) or depends_on(wall.inflow, problem.u)
            for wall in problem.bcs
        ]
        inflows = abs(system.cells.sum(step.inflows)) * elastic
        size = system.enforcer.survey(step.state).size
        if inflows.sum() >= abs(amount) / 2:
            step.inflows[:] -= amount * inflows / inflows.sum() / system.cells.comm.size
        elif abs(amount) <= 1e-13 * size:
            totals[2] += amount / system.cells.comm.size
        else:
            raise StepError(
                f"At t = {self.t:.6g} the bounds {system.bounds.for_user()} leave no room for a "
                f"mass of {amount:.3g}. They are wrong for this problem: widen them, or leave them "
                "out to get those that the problem implies."
            )
