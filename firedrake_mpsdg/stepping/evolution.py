"""A state moving through time, and its exchange with the user's `u` and `t`."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..bounds.ledger import Ledger
from ..bounds.underflow import TINY
from ..errors import real
from ..events import logged
from ..pointwise.dependencies import Watch, is_zero
from ..schemes.base import Scheme
from ..semidiscrete.failures import Unsuited
from ..semidiscrete.state import State
from ..semidiscrete.system import System
from .auto import FIRST
from .budget_check import ROUNDING_MASS, BudgetCheck, turned_back
from .choice import Occasion
from .controllers.base import TimeController
from .loop import advance
from .options import TimeOptions
from .pace import Pace
from .steady import SteadyState, find_steady_state
from .stretch import Stretch

#: With a source or with data that depend on t, stability alone says nothing of accuracy. So no
#: automatic step is longer than a run over this number.
_FEWEST_STEPS = 100


class Evolution:
    """Steps work on states of their own. `publish` hands one to the user, `absorb` takes theirs.

    Attributes
    ----------
    state : State
        That of the last good step.
    ledger : Ledger
        That of the run up to it.
    start : float
        The time at which the run began, or that the user last assigned.
    initial_mass, assigned_mass : float
        ∫ M u at the start, and what assignments to u or to the weight have added since.
    """

    def __init__(self, system: System, options: TimeOptions) -> None:
        self.system = system
        self.options = options
        self.problem = problem = system.problem
        self.start = real("t", problem.t)
        self.steps = 0
        self.assigned_mass = 0.0
        self._first_unproven: str | None = None
        self._forced = problem.depends_on_time or not is_zero(problem.source)
        self._watch = Watch(problem.inputs(), system.cells.comm)
        self._pace = Pace(system)
        self.choice = options.make(system)
        # Whether the user has assigned to anything since the last step.
        self._assigned = False
        self.state = system.initial_state(self.start)
        self.ledger = Ledger(np.zeros_like(system.operator.inflows))
        self.choice.size_up(self.state, self.ledger)
        self.initial_mass = system.enforcer.survey(self.state.values).mass
        self._budget = BudgetCheck(system, self.state)
        self.publish()

    @property
    def t(self) -> float:
        return self.state.t

    @property
    def scheme(self) -> Scheme:
        return self.choice.scheme

    @property
    def controller(self) -> TimeController:
        return self.choice.controller

    @property
    def dt(self) -> float:
        """The step in force."""
        return self.options.dt or self.choice.step_in_force(self.t)

    @property
    def why_not_proven(self) -> str | None:
        """Why no theorem covers the first step that none covers; before any step, the next one."""
        return self._first_unproven if self.steps else self.controller.why_not_proven

    def _mass(self) -> float:
        """Collective."""
        return self.system.mass.total(self.state.values.owned)

    @logged("MPSPublish")
    def publish(self) -> None:
        """Collective. Make the user's `u` and `t` those of the last good step."""
        problem, system = self.problem, self.system
        values = system.solution(self.state).owned
        problem.nodal.write(problem.u, values, system.bounds if system.limit else None)
        problem.t.assign(self.t)
        self._published = problem.nodal.unknowns(problem.u, values)
        problem.write_solution()

    @logged("MPSAbsorb")
    def absorb(self) -> None:
        """Collective. Take in whatever the user has assigned since `publish`."""
        problem, system = self.problem, self.system
        problem.check_mesh_unmoved()
        problem.read_solution()
        t = real("t", problem.t)
        changes = self._watch.changes()
        assigned = system.cells.any(not np.array_equal(problem.u.dat.data_ro, self._published))
        if not (changes or assigned or t != self.t):
            return
        self._assigned = True
        if assigned or changes.touch(system.weight_inputs):
            before = self._mass()
            try:
                system.notice(changes, t)
                problem.state_range()
                state = system.admit(problem.nodal.read(problem.u), t)
                self._go_on_from(state, bool(changes))
            finally:
                # Even if u is refused, a new weight has changed the mass.
                self.assigned_mass += self._mass() - before
                self._budget = BudgetCheck(system, self.state)
        else:
            system.notice(changes, t)
            self._go_on_from(system.moved_to(self.state, t), bool(changes))
        self._watch.accept()
        self.choice.size_up(self.state, self.ledger)

    def _go_on_from(self, state: State, new_data: bool) -> None:
        if state.t != self.t:
            self.start = state.t
        if state.t != self.t or new_data:
            self._pace.forget()
        if state is not self.state:
            self.state = state
            values = self.system.solution(state).owned
            self._published = self.problem.nodal.unknowns(self.problem.u, values)

    @logged("MPSStep")
    def step(
        self, t_end: float = math.inf, horizon: float = math.inf, watched: bool = False
    ) -> None:
        """Collective. One step, to `t_end` at the latest, in a run that ends at `horizon`.

        `watched` says that the user looks at each step of that run.
        """
        if self.options.automatic and self.options.dt:
            # The user's step is then a stretch of automatic ones.
            given = Stretch(self.t, t_end - self.t, t_end)
            t_end = given.step(given.landing(self.options.dt)).end
            while self.t < t_end:
                self._step(Occasion(t_end, t_end if horizon == math.inf else horizon))
        else:
            self._step(Occasion(t_end, horizon, watched, watched and self._assigned))
        self.steps += 1
        self._assigned = False

    def _is_tiny(self) -> bool:
        """Whether flushing subnormal numbers to zero would lose mass."""
        low, high = self.state.extent
        return max(-low, high) < TINY

    @property
    def proven(self) -> bool:
        """Whether a theorem covers the steps so far, and the explicit one in force."""
        return not (self._first_unproven or self.controller.why_not_proven)

    def _step(self, occasion: Occasion) -> None:
        system, choice, start = self.system, self.choice, self.state
        with system.limiter.underflow.gradual() if self._is_tiny() else nullcontext():
            choice.choose(start, self.ledger, occasion, self.proven)
            system.enforcer.follow(start.values, start.extent)
            while True:
                stretch = self._stretch(occasion)
                choice.controller.begin(start, stretch)
                try:
                    end, gained = advance(
                        system, choice.scheme, choice.controller, start, self.ledger
                    )
                    break
                except Unsuited as failure:
                    choice.give_way(failure, start, self.ledger)
            if gained.mass_without_room:
                gained = turned_back(system, start, end, gained)
            system.check(end)
            self._budget.accept(start, end, gained)
            self.state = end
            self.ledger += gained
            self._first_unproven = self._first_unproven or choice.controller.why_not_proven
            choice.note(start, end, stretch)

    def _stretch(self, occasion: Occasion) -> Stretch:
        """Collective. The time that is open to the next step."""
        t, t_end, horizon = self.state.t, occasion.end, occasion.horizon
        options = self.options
        traced = occasion.watched and options.automatic and self.scheme.name != FIRST
        if (options.dt and not options.automatic) or not (self._forced or traced):
            return Stretch(t, t_end - t, t_end)
        longest = (horizon - min(self.start, t)) / _FEWEST_STEPS
        dt = min(self.controller.dt, longest)
        stretch = self._pace.stretch(t, dt, t_end, (self.start, horizon))
        return stretch._replace(longest=min(stretch.longest, longest), traced=traced)

    def settle(self, rtol: float, atol: float, max_steps: int) -> SteadyState:
        """Collective. Go to the steady state. t stays; the change in mass counts as assigned."""
        system, start = self.system, self.state
        with system.limiter.underflow.gradual() if self._is_tiny() else nullcontext():
            end, gained, outcome = find_steady_state(
                system, self.options.for_scheme, start, self.ledger, rtol, atol, max_steps
            )
        self.state = end
        self.ledger += gained
        self.steps += outcome.steps
        self.assigned_mass += system.mass.total(end.values.owned - start.values.owned)
        self._first_unproven = self._first_unproven or "no theorem covers a steady solve"
        self._budget = BudgetCheck(system, end)
        self.choice.size_up(end, self.ledger)
        return outcome

    def memory(self) -> dict[str, Any]:
        """Collective. What a restart needs besides the problem, the same on every rank.

        The keys are those of the checkpoint's format, and must keep their meaning.
        """
        ledger, cells = self.ledger, self.system.cells
        sources, *walls = cells.sum(ledger.inflows).tolist()
        totals = np.array([ledger.scaled_cells, ledger.repaired_means, ledger.mass_set_aside])
        return {
            "state": self.system.solution(self.state),
            "t": self.t,
            "start": self.start,
            "steps": self.steps,
            "why_not_proven": self._first_unproven,
            "totals": cells.sum(totals).tolist(),
            "mass": self._mass(),
            "initial_mass": self.initial_mass,
            "assigned_mass": self.assigned_mass,
            "sources": sources,
            "walls": {str(c.names): x for c, x in zip(self.problem.bcs, walls, strict=True)},
            "pace": self._pace.memory(),
            "system": self.system.memory(self.state, ledger),
            "integrator": self.choice.memory(),
            "schemes": self.choice.tally(),
        }

    def restore(self, memory: dict[str, Any]) -> None:
        """Collective. Go on from `memory`, whose state and time this evolution was made with.

        "system" and "integrator" are left out if they were made with other options.
        """
        system = self.system
        self.start = memory["start"]
        self.steps = memory["steps"]
        self.initial_mass = memory["initial_mass"]
        self._first_unproven = memory["why_not_proven"]
        if "system" in memory:
            self.state, own = system.restore(memory["system"], memory["state"], self.t)
            self.ledger += own
        walls = dict(memory["walls"])
        inflows = [memory["sources"], *(walls.pop(str(c.names), 0.0) for c in self.problem.bcs)]
        # The file holds sums over the ranks, so one rank takes them all.
        if system.cells.comm.rank == 0:
            self.ledger += Ledger(np.array(inflows), *memory["totals"])
        # A new weight, and the past inflow of a wall that has gone, count as assigned.
        gained = self._mass() - memory["mass"]
        if abs(gained) <= ROUNDING_MASS * system.enforcer.survey(self.state.values).size:
            gained = 0.0
        self.assigned_mass = memory["assigned_mass"] + gained + sum(walls.values())
        if "integrator" in memory:
            self._pace.restore(memory["pace"])
            self.choice.restore(memory["integrator"], self.state, self.ledger)
        if "schemes" in memory:
            self.choice.restore_tally(memory["schemes"])
        self.choice.size_up(self.state, self.ledger)
        self._budget = BudgetCheck(system, self.state)
        self.publish()
