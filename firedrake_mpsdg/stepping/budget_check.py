"""The last defence against losing mass: each step's budget must close."""

import numpy as np

from ..errors import StepError
from ..mesh.cells import Field
from ..semidiscrete.system import System

#: Against all the mass that has been present or has moved, the imbalance that is refused.
#: It is a hundred times what the tests allow, so only a fault reaches it.
_TOLERANCE = 1e-10
#: Each step may round away this part more.
_EACH_STEP = 1e-15
#: Below this, numbers lose digits, so each value may be off by as much in each step.
_UNDERFLOW = float(np.finfo(float).tiny)


class BudgetCheck:
    """Follows ∫ M u from the last state that the user gave. Call `restart` with that first."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._weights = system.mass.weights.owned.reshape(-1)
        self._unknowns = system.cells.sum(len(self._weights))

    def _mass(self, state: Field) -> float:
        """This rank's, with what rounding has set aside."""
        return float(self._weights.dot(state.owned.reshape(-1))) + self._system.enforcer.set_aside

    def restart(self, state: Field) -> None:
        """Collective."""
        self._expected = self._system.cells.sum(self._mass(state))
        self._present = self._system.mass.total(abs(state.owned))
        self._moved = 0.0
        self._steps = 0

    def accept(self, state: Field, inflows: np.ndarray, t: float) -> None:
        """Collective. Count a step from `t` that brought in `inflows`, or refuse it."""
        cells, gains = self._system.cells, inflows.tolist()
        sums = self._mass(state), sum(gains), sum(map(abs, gains))
        mass, gain, moved = cells.sum(np.array(sums)).tolist() if cells.comm.size > 1 else sums
        imbalance = mass - self._expected - gain
        if not abs(imbalance) <= self._allowed(moved):
            # Parts of opposite sign may have grown, with no net gain.
            self._present = max(self._present, self._system.mass.total(abs(state.owned)))
        if not abs(imbalance) <= self._allowed(moved):
            raise StepError(
                f"The step from t = {t:.6g} would leave a mass of {imbalance:.3g} that no source "
                f"or wall accounts for, where ∫ M u is {mass:.6g}. u and t hold the last good "
                "step. This is a fault in firedrake_mpsdg, unless u or M is so large or small that "
                "it overflows or underflows: then change the units."
            )
        self._expected += gain
        self._moved += moved
        self._steps += 1

    def _allowed(self, moved: float) -> float:
        size = self._present + self._moved + moved
        return _TOLERANCE * size + (self._steps + 1) * (
            _EACH_STEP * size + _UNDERFLOW * self._unknowns
        )
