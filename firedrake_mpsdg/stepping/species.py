"""One species in time: its last good state, its ledger, and its exchange with the user's `u`."""

from typing import Any

import numpy as np

from ..bounds.ledger import Ledger
from ..pointwise.dependencies import Watch
from ..semidiscrete.state import State
from ..semidiscrete.system import System
from .budget_check import ROUNDING_MASS, BudgetCheck
from .pace import Pace


class Species:
    """Steps work on states of their own. `publish` hands one to the user, `absorb` takes theirs.

    Attributes
    ----------
    state : State
        That of the last good step.
    ledger : Ledger
        That of the run up to it.
    initial_mass, assigned_mass : float
        ∫ M u at the start, and what assignments to u or to the weight have added since.
    untold : array
        For each condition, what a checkpoint has brought of its inflow without the tags.
    """

    def __init__(self, system: System, t: float) -> None:
        self.system = system
        self.problem = problem = system.problem
        self.pace = Pace(system)
        self.state = system.initial_state(t)
        self.ledger = Ledger(np.zeros_like(system.operator.inflows))
        self.initial_mass = system.enforcer.survey(self.state.values).mass
        self.assigned_mass = 0.0
        self.untold = np.zeros(len(problem.bcs))
        self._watch = Watch(problem.inputs(), system.cells.comm)
        self._budget = BudgetCheck(system, self.state)

    def _mass(self) -> float:
        """Collective."""
        return self.system.mass.total(self.state.values.owned)

    def publish(self) -> None:
        """Collective. Make the user's `u` that of the last good step."""
        problem, system = self.problem, self.system
        values = system.solution(self.state).owned
        problem.nodal.write(problem.u, values, system.bounds if system.limit else None)
        self._published = problem.nodal.unknowns(problem.u, values)
        problem.write_solution()

    def absorb(self, t: float) -> bool:
        """Collective. Take in what the user has assigned since `publish`; say if there is any."""
        problem, system = self.problem, self.system
        problem.read_solution()
        changes = self._watch.changes()
        assigned = system.cells.any(not np.array_equal(problem.u.dat.data_ro, self._published))
        if not (changes or assigned or t != self.state.t):
            return False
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
        return True

    def _go_on_from(self, state: State, new_data: bool) -> None:
        if state.t != self.state.t or new_data:
            self.pace.forget()
        if state is not self.state:
            self.state = state
            values = self.system.solution(state).owned
            self._published = self.problem.nodal.unknowns(self.problem.u, values)

    def check(self, end: State, gained: Ledger) -> None:
        """Collective. Refuse a step that must not stand."""
        self.system.check(end)
        self._budget.check(self.state, end, gained)

    def move_on(self, end: State, gained: Ledger) -> None:
        """Take the step that was last checked."""
        self._budget.accept()
        self.state = end
        self.ledger += gained._replace(refunded=0.0)

    def jump_to(self, end: State, gained: Ledger) -> None:
        """Collective. Take a state that no budget leads to. Its gain in mass counts as assigned."""
        self.assigned_mass += self.system.mass.total(end.values.owned - self.state.values.owned)
        self.state = end
        self.ledger += gained
        self._budget = BudgetCheck(self.system, end)

    def by_wall(self, inflows: np.ndarray) -> list[float]:
        """What has come in by each condition, from the ledger's sums over the ranks."""
        of_wall = self.problem.accounts.of_wall
        return [float(inflows[of_wall(k)].sum() + own) for k, own in enumerate(self.untold)]

    def _account_names(self) -> list[str]:
        bcs = self.problem.bcs
        return [f"{bcs[wall].names} {tag}" for wall, tag in self.problem.accounts.walls]

    def _saved_inflows(self, memory: dict[str, Any]) -> np.ndarray:
        """Those of the ledger. What is known only for a whole condition goes to `untold`."""
        saved = memory.get("accounts", {})
        by_account = [saved.get(name, 0.0) for name in self._account_names()]
        inflows = np.array([memory["sources"], *by_account])
        for k, wall in enumerate(self.problem.bcs):
            own = self.problem.accounts.of_wall(k)
            rest = memory["walls"].get(str(wall.names), 0.0) - inflows[own].sum()
            if len(own) == 1:
                inflows[own] += rest
            else:
                self.untold[k] = rest if abs(rest) > ROUNDING_MASS * abs(inflows[own]).sum() else 0
        return inflows

    def memory(self) -> dict[str, Any]:
        """Collective. The keys are the checkpoint format's, and must keep their meaning."""
        ledger, cells = self.ledger, self.system.cells
        inflows = cells.sum(ledger.inflows)
        sources, *by_account = inflows.tolist()
        totals = np.array([ledger.scaled_cells, ledger.repaired_means, ledger.mass_set_aside])
        return {
            "state": self.system.solution(self.state),
            "totals": cells.sum(totals).tolist(),
            "mass": self._mass(),
            "initial_mass": self.initial_mass,
            "assigned_mass": self.assigned_mass,
            "sources": sources,
            "walls": {
                str(wall.names): total
                for wall, total in zip(self.problem.bcs, self.by_wall(inflows), strict=True)
            },
            "accounts": dict(zip(self._account_names(), by_account, strict=True)),
            "pace": self.pace.memory(),
            "system": self.system.memory(self.state, ledger),
        }

    def restore(self, memory: dict[str, Any]) -> None:
        """Collective. Go on from `memory`, whose state this species was made with.

        "system" and "pace" are left out if they were made with other options.
        """
        system = self.system
        self.initial_mass = memory["initial_mass"]
        if "system" in memory:
            self.state, own = system.restore(memory["system"], memory["state"], self.state.t)
            self.ledger += own
        inflows = self._saved_inflows(memory)
        kept = [str(wall.names) for wall in self.problem.bcs]
        gone = [total for name, total in memory["walls"].items() if name not in kept]
        # The file holds sums over the ranks, so one rank takes them all.
        if system.cells.comm.rank == 0:
            self.ledger += Ledger(inflows, *memory["totals"])
        # A new weight, and the past inflow of a wall that has gone, count as assigned.
        gained = self._mass() - memory["mass"]
        if abs(gained) <= ROUNDING_MASS * system.enforcer.survey(self.state.values).size:
            gained = 0.0
        self.assigned_mass = memory["assigned_mass"] + gained + sum(gone)
        if "pace" in memory:
            self.pace.restore(memory["pace"])
        self._budget = BudgetCheck(system, self.state)
