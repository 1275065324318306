"""The enforcer for states that hold b."""

import numpy as np

from ..bounds.enforcer import Enforcer, Terms
from ..bounds.ledger import BLANK, Ledger
from ..bounds.policy import BoundsPolicy
from ..mesh.cells import Field
from ..pointwise.dependencies import depends_on, is_zero
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from .limiter import StorageLimiter


class StorageEnforcer(Enforcer):
    """If b depends on t, an inner stage misses b at a bound by O(dt²), which is no excess."""

    def __init__(
        self, limiter: StorageLimiter, policy: BoundsPolicy, problem: ConvectionDiffusionProblem
    ) -> None:
        super().__init__(limiter, policy)
        self._storage_limiter = limiter
        self._timed = depends_on(problem.storage, problem.t)
        self._fed = self._timed and (bool(problem.bcs) or not is_zero(problem.source))

    def screen(self, final: bool) -> Limits:
        self._storage_limiter.be_lenient(self._timed and not final)
        return super().screen(final)

    def everywhere(self, state: Field, terms: Terms, ledger: Ledger = BLANK) -> Ledger:
        self._storage_limiter.be_lenient(False)
        return super().everywhere(state, terms, ledger)

    def _repay(self, state: Field, owed: float) -> Ledger:
        """If b depends on t, what has no room is the error of the inflow that should match it."""
        ledger = super()._repay(state, owed)
        if not self._fed:
            return ledger
        held = owed + ledger.mass_set_aside
        return ledger + Ledger(mass_set_aside=-held, mass_without_room=self._cells.sum(held))

    def take_in(self, masses: np.ndarray | float) -> None:
        """Have each owned cell gain so much in the next `everywhere`."""
        self._excess.owned[:, 0] = masses
