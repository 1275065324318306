"""The values that pass between the parts of a step. None of them ever changes."""

import weakref
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from ..bounds.ledger import Ledger
from ..mesh.cells import Cells, Field
from ..problem.limits import Limits
from .norms import hull


@dataclass(frozen=True)
class State:
    """u at the nodes at time `t`, and a range that holds it everywhere. A `Pool` makes it."""

    values: Field
    t: float
    extent: Limits


class Attempt(NamedTuple):
    """The outcome of a step that may yet be rejected.

    Attributes
    ----------
    ledger
        What happened in this step alone.
    error
        The root mean square of the scheme's estimate of its local error; 0 if it made none.
    final
        False if the bounds are yet to be enforced.
    """

    state: State
    ledger: Ledger
    error: float = 0.0
    final: bool = False


class Pool:
    """Reuses the memory of the states that nobody holds any more."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._holders: dict[Field, weakref.ref[State] | None] = {}

    def spare(self, busy: Collection[Field] = ()) -> Field:
        """A field to write to. Those taken before and still in use must be named as `busy`."""
        for field, holder in self._holders.items():
            if (holder is None or holder() is None) and field not in busy:
                return field
        field = Field(self._cells, self._cells.nodes)
        self._holders[field] = None
        return field

    def copy(self, state: State) -> Field:
        """A `spare` field with the values of a state."""
        values = self.spare()
        values.owned[:] = state.values.owned
        return values

    def solution(self, values: Field) -> Field:
        """u at the nodes. Under a storage law, the values themselves are those of b."""
        return values

    def state(self, values: Field, t: float, extent: Limits | None = None) -> State:
        """Make a state of a `spare` field, which is not lent again while that state lives.

        Without an `extent` it is collective, and takes the hull of u.
        """
        state = State(values, t, extent or hull(self._cells, self.solution(values)))
        self._holders[values] = weakref.ref(state)
        return state
