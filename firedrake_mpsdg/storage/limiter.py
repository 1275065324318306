"""The limiter for states that hold b: it acts on u, and each cell then regains its mass."""

from dataclasses import dataclass

import numpy as np

from ..bounds.cell_limiter import ROUNDING, CellLimiter, Survey
from ..bounds.ledger import Ledger
from ..bounds.wall_weights import WallWeights
from ..mesh.cells import Field
from ..operators.base import Operator
from ..problem.limits import Limits
from ..space.discretisation import Discretisation
from ..space.mass import Mass
from .law import Law
from .pool import StoragePool

#: Places in the structs `limit`, `settings` and `tally` of limit.c.
_KEPT = 1
_NEGLIGIBLE, _LENIENT = 2, 3
_OFFENDERS, _SET_ASIDE, _INFLOWS = range(3)


@dataclass
class _Walls:
    """Stands for `WallWeights` in the limiter on u, which books nothing."""

    kept: Field
    shares: Field


class StorageLimiter(CellLimiter):
    """Runs a plain `CellLimiter` on u, with the capacities of b in its weights. See `limit.c`."""

    def __init__(
        self,
        space: Discretisation,
        mass: Mass,
        bounds_at: str,
        walls: WallWeights | None,
        accounts: int,
        law: Law,
        pool: StoragePool,
    ) -> None:
        cells = mass.cells
        # b may be undefined beyond the bounds, so they must hold at the nodes in any case.
        points = "nodes" if bounds_at == "test_set" else bounds_at
        scale_only = bounds_at == "test_set"
        super().__init__(
            mass, space.method, points, walls, accounts=accounts, scale_only=scale_only
        )
        self._law = law
        self._pool = pool
        metric = Mass(cells, space.problem.weight, space.rule)
        kept = metric.weights if self.kept is mass.weights else Field(cells, cells.nodes)
        self._ignored = Field(cells, 1)
        self._before = Field(cells, cells.nodes)
        self._on_u = CellLimiter(
            metric, space.method, points, _Walls(kept, self._ignored), scale_only=scale_only
        )
        self.counts = self._on_u.counts
        self._every_cell = np.arange(cells.count, dtype=np.int32)
        self._choices = np.array([*self.bounds, 0.0, 0.0])
        self._sums = np.zeros(_INFLOWS + accounts)
        members = [
            mass.weights.address,
            0,  # `kept`, which each call sets
            walls.shares.address if walls else 0,
            accounts,
            metric.weights.address,
            kept.address,
            self._ignored.address,
            self._before.address,
            self._choices.ctypes.data,
            self._sums.ctypes.data,
        ]
        self._members = np.array(members, dtype=np.uintp)
        self._members_address = self._members.ctypes.data

    def set_bounds(self, bounds: Limits) -> None:
        super().set_bounds(bounds)
        self._on_u.set_bounds(bounds)
        self._choices[:2] = bounds

    def set_scales(self, survey: Survey) -> None:
        super().set_scales(survey)
        self._on_u.set_scales(survey)
        self._choices[_NEGLIGIBLE] = ROUNDING * survey.size
        # Where much of b is there whatever u is, its rounding is that of a larger u.
        mean = survey.size / self.cells.sum(self.mass.lumped.sum())
        self.mean_rounding *= max(1.0, mean / self.mass.per_unit / (self.scale or np.inf))

    def be_lenient(self, lenient: bool) -> None:
        """Whether a cell with no room keeps its b, and only has its u put on the bound."""
        self._choices[_LENIENT] = lenient

    def __call__(self, state: Field, excess: Field, chosen: np.ndarray | None = None) -> None:
        law = self._law
        chosen = self._every_cell if chosen is None else np.ascontiguousarray(chosen, np.int32)
        u = self._pool.solution(state)
        law.at_time(self._pool.time(state, law.time))
        self._members[_KEPT] = self.kept.address
        shared = law.address, len(chosen), chosen.ctypes.data, self._members_address
        law.library.weigh(*shared, state.address, u.address)
        self._on_u(u, self._ignored, chosen)
        law.library.restore(*shared, state.address, u.address, excess.address)

    def on_suspects(self, state: Field, excess: Field, operator: Operator) -> None:
        self(state, excess, operator.suspects[: operator.suspect_count])

    @property
    def offenders(self) -> float:
        return self._sums.item(_OFFENDERS)

    def take_tally(self, weight: float = 1.0) -> Ledger:
        sums = self._sums
        inflows = 0.0 if self.kept is self.mass.weights else weight * sums[_INFLOWS:]
        scaled = self._on_u.take_tally().scaled_cells
        ledger = Ledger(inflows, scaled, 0.0, weight * sums.item(_SET_ASIDE))
        sums.fill(0)
        return ledger

    def survey(self, state: Field, bounds_at: str = "test_set") -> Survey:
        """Collective. The range of u, and the mass of b."""
        extent = super().survey(self._pool.solution(state), bounds_at).extent
        return super().survey(state)._replace(extent=extent)
