"""The last defence against losing mass: each step's budget must close."""

import numpy as np

from ..bounds.ledger import Ledger
from ..errors import StepError
from ..pointwise.dependencies import depends_on
from ..problem.conditions import Neumann
from ..semidiscrete.state import State
from ..semidiscrete.system import System

#: Against all the mass that has been present or has moved, the imbalance that is refused.
#: It is a hundred times what the tests allow, so only a fault reaches it.
_TOLERANCE = 1e-10
#: Each step may round away this part more.
_EACH_STEP = 1e-15
#: Below this, numbers lose digits, so each value may be off by as much in each step.
_UNDERFLOW = float(np.finfo(float).tiny)
#: A mass below this part of ∫ M |u| is what rounding leaves in a long sum.
ROUNDING_MASS = 1e-13


def turned_back(system: System, start: State, end: State, step: Ledger) -> Ledger:
    """Collective. The ledger of a step, with its mass without room taken off the inflows.

    Mass for which a whole part of the mesh has no room came in by a wall or a source that overshot
    within the step. Only those that depend on u would have stopped by themselves.
    """
    problem, cells = system.problem, system.cells
    amount = step.mass_without_room
    step = step._replace(mass_without_room=0.0)
    unknowns = problem.u, *problem.companions.functions
    walls = [problem.bcs[account.wall] for account in problem.accounts.walls]
    elastic = [depends_on(problem.source, *unknowns)]
    elastic += [
        not isinstance(wall, Neumann) or depends_on(wall.inflow, *unknowns) for wall in walls
    ]
    # A b that changes in time is exact, but the inflow that should match it has a step's error.
    timed = depends_on(problem.stored, problem.t)
    inflows = abs(cells.sum(step.inflows)) * (np.array(elastic) | timed)
    size = system.enforcer.survey(end.values).size
    # Inflows of opposite sign in the stages may have cancelled in part.
    if inflows.sum() >= abs(amount) / 2:
        return step + Ledger(inflows=-amount * inflows / inflows.sum() / cells.comm.size)
    if abs(amount) <= ROUNDING_MASS * size:
        return step + Ledger(mass_set_aside=amount / cells.comm.size)
    raise StepError(
        f"At t = {start.t:.6g} the bounds {system.bounds.for_user()} leave no room for a mass of "
        f"{amount:.3g}. They are wrong for this problem: widen them, or leave them out to get "
        "those that the problem implies."
    )


class BudgetCheck:
    """Follows ∫ M u from a state that the user gave. Making one is collective."""

    def __init__(self, system: System, state: State) -> None:
        self._mass = system.mass
        self._cells = cells = system.cells
        self._weights = system.mass.weights.owned.reshape(-1)
        self._unknowns = cells.sum(len(self._weights))
        self._expected = cells.sum(self._own_mass(state))
        self._present = system.mass.size(state.values.owned)
        self._moved = 0.0
        self._steps = 0

    def _own_mass(self, state: State) -> float:
        return float(self._weights.dot(state.values.owned.reshape(-1)))

    def check(self, start: State, end: State, step: Ledger) -> None:
        """Collective. Refuse a step with this ledger, unless its budget closes."""
        cells = self._cells
        inflows = step.inflows.tolist() if isinstance(step.inflows, np.ndarray) else []
        sums = self._own_mass(end), sum(inflows) - step.mass_set_aside, sum(map(abs, inflows))
        mass, gain, moved = cells.sum(np.array(sums)).tolist() if cells.comm.size > 1 else sums
        imbalance = mass - self._expected - gain
        if not abs(imbalance) <= self._allowed(moved):
            # Parts of opposite sign may have grown, with no net gain.
            self._present = max(self._present, self._mass.size(end.values.owned))
            if not abs(imbalance) <= self._allowed(moved):
                raise StepError(
                    f"The step from t = {start.t:.6g} would leave a mass of {imbalance:.3g} that "
                    f"no source or wall accounts for, where ∫ M u is {mass:.6g}. u and t hold the "
                    "last good step. This is a fault in firedrake_mpsdg, unless u or M is so large "
                    "or small that it overflows or underflows: then change the units."
                )
        self._checked = gain, moved

    def accept(self) -> None:
        """Count the step that was last checked."""
        gain, moved = self._checked
        self._expected += gain
        self._moved += moved
        self._steps += 1

    def _allowed(self, moved: float) -> float:
        size = self._present + self._moved + moved
        each_step = _EACH_STEP * size + _UNDERFLOW * self._unknowns
        return _TOLERANCE * size + (self._steps + 1) * each_step
