"""Stages in b, from an operator that acts on u."""

from collections.abc import Sequence

import numpy as np

from ..events import logged
from ..mesh.cells import Field
from ..operators.base import MOST_OTHERS, NO_SCREEN, Linearisation, Operator
from ..pointwise.dependencies import Changes
from ..problem.limits import Limits
from .law import Law
from .pool import StoragePool
from .stiffness import StorageStiffness

#: The place of the extent in `struct stage` of stage.h.
_EXTENT = 3 + MOST_OTHERS
#: b flattens if it gains less than this part of what its slope promises.
_FLATTENS = 0.5
#: An update below this part of b is too near its rounding to tell.
_ROUNDING = 1e-12


class StorageOperator(Operator):
    """L(b, t) = M⁻¹ F(u(b), t) with unit weight. The `extent` and the suspects are those of u.

    If a stage keeps none of y, its result is no state, and `extent` only says if it is finite.
    """

    def __init__(
        self, inner: Operator, law: Law, pool: StoragePool, stiffness: StorageStiffness
    ) -> None:
        super().__init__(inner.space, inner.mass, inner.forms)
        self.name = inner.name
        self.inflows = inner.inflows
        self._inner = inner
        self._law = law
        self._pool = pool
        self._stiffness = stiffness
        self._numbers = np.zeros(_EXTENT + 2)
        self._address = self._numbers.ctypes.data
        self.extent = self._numbers[_EXTENT:]
        # The times of the fields that stages have started from.
        self._times: dict[Field, float] = {}
        self._tangents: np.ndarray | None = None

    def refresh(self, changes: Changes) -> None:
        self._inner.refresh(changes)

    def stage(
        self,
        out: Field,
        y: Field,
        time: float,
        factor: float,
        others: Sequence[tuple[float, Field]] = (),
        keep: float = 1.0,
        screen: Limits = NO_SCREEN,
    ) -> None:
        u = self._pool.solved(y, time)
        self._inner.stage(out, u, time, factor, (), 0.0)
        self._finish(out, y, u, time, factor, others, keep, screen)

    @logged("MPSStorage")
    def _finish(
        self,
        out: Field,
        y: Field,
        u: Field,
        time: float,
        factor: float,
        others: Sequence[tuple[float, Field]],
        keep: float,
        screen: Limits,
    ) -> None:
        law = self._law
        weights = [0.0] * MOST_OTHERS
        addresses = [0] * MOST_OTHERS
        # The time is combined as the states are, being one more unknown whose slope is 1.
        self._times[y] = time
        ahead = factor
        for k, (weight, other) in enumerate(others):
            weights[k] = weight
            addresses[k] = other.address
            ahead += weight * (self._times.get(other, time) - time)
        self._numbers[:_EXTENT] = keep, *screen, *weights
        solution = 0
        if keep:
            law.at_time(time + ahead)
            solution = self._pool.attach(out, time + ahead).address
        else:
            self._pool.forget(out)
        self.suspect_count = law.library.finish(
            law.address,
            self.cells.count,
            self._address,
            self.suspects_address,
            out.address,
            y.address,
            u.address,
            solution,
            law.slopes.address,
            *addresses,
        )
        if not keep:
            self.extent[:] = self._inner.extent

    def linearisation(self, values: np.ndarray, time: float) -> Linearisation:
        u = self._law.inverse(values, time)
        self._tangents = self._law.tangents(u, time)
        return Linearisation(self._inner, u, self._tangents)

    def restrain(self, y: Field, update: np.ndarray, time: float, tolerance: float) -> bool:
        """Where b flattens, the update is applied to u, by the slopes of the last `linearisation`.

        Applied to b, it would throw u far out at the end of melting or at a water table, and
        Newton's method would go round in a cycle.
        """
        if self._tangents is None:
            return False
        u = self._pool.solved(y, time).owned
        with np.errstate(all="ignore"):
            b, _ = self._law.evaluate(u + update / self._tangents, time)
            part = (b - y.owned) / update
        matters = abs(update) > tolerance + _ROUNDING * abs(b)
        chosen = matters & (part > 0) & (part < _FLATTENS)
        update[chosen] *= part[chosen]
        return self.cells.any(chosen)

    def solution(self, values: Field, time: float) -> Field:
        return self._pool.solved(values, time)

    def constant(self, level: float, time: float) -> np.ndarray | float:
        return self._law.evaluate(level, time)[0]

    def at_level(self, level: float, time: float) -> Linearisation:
        return Linearisation(
            self._inner,
            np.array(level),
            self._stiffness.capacities(level, time, self._law.capacity),
        )
