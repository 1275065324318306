"""States that hold b, each with the u that belongs to it."""

import math
from collections.abc import Collection

from ..mesh.cells import Field
from ..problem.limits import Limits
from ..semidiscrete.state import Pool, State
from .law import Law

#: In units in the last place: how far two sums may round the time of one stage apart.
_SAME_TIME = 32


class StoragePool(Pool):
    """Remembers the u of each field that a stage has made, until that field is lent again.

    Each search for u starts from the last one found, and a step's first from its state's. So the
    results do not depend on which fields are lent, and a restart repeats them.
    """

    def __init__(self, law: Law) -> None:
        super().__init__(law.cells)
        self._law = law
        self._solutions: dict[Field, Field] = {}
        #: The time of each field whose solution is known.
        self._times: dict[Field, float] = {}
        self._scratch = Field(law.cells, law.cells.nodes)
        self._latest = self._scratch

    def spare(self, busy: Collection[Field] = ()) -> Field:
        field = super().spare(busy)
        self._times.pop(field, None)
        return field

    def solution(self, values: Field) -> Field:
        """A field that is yet to be given a solution holds u itself, as the user gave it."""
        return self._solutions[values] if values in self._times else values

    def time(self, values: Field, default: float) -> float:
        return self._times.get(values, default)

    def attach(self, values: Field, time: float) -> Field:
        """The field to which the caller must write the u of `values`."""
        if values not in self._solutions:
            self._solutions[values] = Field(self._law.cells, self._law.cells.nodes)
        self._times[values] = time
        self._latest = self._solutions[values]
        return self._latest

    def forget(self, values: Field) -> None:
        self._times.pop(values, None)

    def start_from(self, state: State) -> None:
        self._latest = self.solution(state.values)

    def solved(self, values: Field, time: float) -> Field:
        """The u of `values` at `time`. If it was not known, it holds until the next call."""
        known = self._times.get(values)
        if known is not None and (
            not self._law.timed or abs(known - time) <= _SAME_TIME * math.ulp(time)
        ):
            return self._solutions[values]
        self._law.solve(values.owned, time, self._latest.owned, self._scratch.owned)
        self._latest = self._scratch
        return self._scratch

    def settle(self, values: Field, time: float) -> None:
        """Find the u of values that have been written to, and remember it."""
        guess = self._latest
        self._law.solve(values.owned, time, guess.owned, self.attach(values, time).owned)

    def copy(self, state: State) -> Field:
        values = super().copy(state)
        self.start_from(state)
        self.settle(values, state.t)
        return values

    def state(self, values: Field, t: float, extent: Limits | None = None) -> State:
        if values not in self._times:
            self.settle(values, t)
        self._times[values] = t
        return super().state(values, t, extent)
