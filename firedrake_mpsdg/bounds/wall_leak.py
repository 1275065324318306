"""Notices when the limiter makes a Dirichlet wall let too much through.

Where the wall's value is a bound and the layer beside it is unresolved, the polynomial overshoots,
scaling pulls its trace away from that value, and the penalty fills it up again at the next stage.
The answer stays bounded and the budget closes, but the error is of first order.
"""

from collections.abc import Callable

import numpy as np

from ..errors import warn
from ..mesh import cube
from ..mesh.cells import Field
from ..problem.conditions import Dirichlet
from ..problem.problem import ConvectionDiffusionProblem
from .cell_limiter import CellLimiter

#: The leak matters when it is this part both of the present flow and of the mass that has moved.
_MATTERS = 0.035
#: Moving a quadratic's trace by one, as a penalty does, moves its mean by this.
_MEAN_PER_TRACE = 1 / 9


class WallLeak:
    """Estimates the leak from one trial step now and then, and warns once."""

    def __init__(self, problem: ConvectionDiffusionProblem, limiter: CellLimiter) -> None:
        self._limiter, self._cells = limiter, problem.cells
        pairs = zip(problem.bcs, problem.walls, strict=True)
        walls = [sites for condition, sites in pairs if isinstance(condition, Dirichlet)]
        self._done = not walls
        self._walls = sum(walls, problem.closed_walls[:0])
        self._scaled, self._leaked, self._strikes = 0.0, 0.0, 0

    def _per_step(self, bare: np.ndarray) -> float:
        """Collective. The mass that the penalty will bring in to undo the scaling of `bare`."""
        cells, (low, high), rows = self._cells, self._limiter.bounds, self._walls.cells[0]
        capacity, means = self._limiter.mass.means(bare, rows)
        order = cells.frames.permutations(3)[self._walls.frames[0]]
        rest = np.take_along_axis(bare[rows], order, axis=1) - means[:, None]
        values = rest @ cube.tensor(*[cube.basis(cube.NODES_AND_ENDS)] * cells.dim).T
        with np.errstate(all="ignore"):
            theta = np.fmin((low - means) / values.min(axis=1), (high - means) / values.max(axis=1))
        across = [np.array([5, 8, 5]) / 18] * (cells.dim - 1)
        traces = rest @ cube.tensor(cube.basis(np.ones(1))[0], *across)
        lost = (1 - np.clip(np.nan_to_num(theta, nan=1), 0, 1)) * abs(traces)
        return float(cells.sum(capacity @ lost)) * _MEAN_PER_TRACE

    def review(
        self, state: Field, bare_step: Callable[[], tuple[np.ndarray, np.ndarray]], steps: float
    ) -> None:
        """Collective. `bare_step` gives a step with no limiter and the mass through each wall."""
        if self._done:
            return
        cells, mass = self._cells, self._limiter.mass
        before, self._scaled = self._scaled, self._limiter.counts.owned[self._walls.cells[0]].sum()
        if not cells.any(self._scaled != before):
            self._strikes = 0
            return
        bare, inflows = bare_step()
        leak = self._per_step(bare)
        self._leaked += steps * leak
        capacity, means = mass.means(state.all, slice(cells.count))
        later = mass.means(bare, slice(cells.count))[1]
        flow = (cells.sum(capacity @ abs(later - means)) + abs(cells.sum(inflows)).sum()) / 2
        level = cells.sum(capacity @ means) / cells.sum(capacity.sum())
        moved = cells.sum(capacity @ abs(means - level))
        # One look may catch a front on its way out of the wall's cell.
        self._strikes = (self._strikes + 1) * (leak > _MATTERS * flow)
        if self._strikes > 2 and self._leaked > _MATTERS * moved:
            self._done = True
            warn(
                "The limiter keeps pulling cells on a Dirichlet wall away from the wall's value, "
                "so the wall lets too much through: the answer is bounded "
                "but may be wrong by several per cent or more. Refine the mesh at the wall, use a "
                "Robin condition, or make that bound None; limit=False shows the difference."
            )
