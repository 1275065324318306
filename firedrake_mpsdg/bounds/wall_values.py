"""The range of the Dirichlet values and the Robin ambients, with their narrow features."""

import numpy as np
from numpy.typing import ArrayLike

from ..pointwise.dependencies import Changes, depends_on, inputs
from ..problem.conditions import Condition
from ..problem.limits import EMPTY, Limits
from ..problem.problem import ConvectionDiffusionProblem
from ..space.subgrid import Subgrid


class WallValues:
    """The values towards which the walls draw u. Call `notice` with each change to the inputs.

    Attributes
    ----------
    moves : bool
        Whether they depend on t.
    stale : bool
        Whether they may have changed for another reason since they were last looked at.
    """

    def __init__(self, problem: ConvectionDiffusionProblem) -> None:
        self._problem = problem
        self._levels = [
            (condition, Subgrid(problem, None, condition.level, walls))
            for condition, walls in zip(problem.bcs, problem.walls, strict=True)
            if condition.level is not None
        ]
        levels = [level.given for _, level in self._levels]
        self._inputs = inputs(*levels, besides=[problem.t])
        self.moves = any(depends_on(level, problem.t) for level in levels)
        self.stale = True

    def forget(self) -> None:
        self.stale = True

    def notice(self, changes: Changes) -> None:
        self.stale |= changes.touch(self._inputs)

    def range(self, times: ArrayLike, kind: type[Condition] = Condition) -> Limits:
        """Collective. The range at `times`, on the walls of one kind or on all."""
        found = EMPTY
        for _ in self._problem.companions.corners(self._inputs):
            found |= self._problem.data_range(times, kind)
        changes = Changes(self._inputs) if self.stale else Changes()
        for condition, level in self._levels:
            level.follow(changes, float(np.max(times)))
            if isinstance(condition, kind):
                found |= level.narrow_range(np.atleast_1d(times))
        self.stale = False
        return found
