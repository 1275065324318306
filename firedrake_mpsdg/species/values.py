"""The values that pass between the parts of a step, with one entry for each species."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..bounds.ledger import Ledger
from ..mesh.cells import Field
from ..problem.limits import Limits
from ..semidiscrete.state import State

#: A range of u for each species.
Extents: TypeAlias = Sequence[Limits]


class Fields(tuple[Field, ...]):
    __slots__ = ()

    @property
    def owned(self) -> np.ndarray:
        """The values [species, cell, node], to be read alone. One species needs no copy."""
        values = self[0].owned[None] if len(self) == 1 else np.stack([one.owned for one in self])
        values.setflags(write=False)
        return values

    def assign(self, values: np.ndarray) -> None:
        for field, own in zip(self, values, strict=True):
            field.owned[:] = own


class States(tuple[State, ...]):
    """They are all at one time."""

    __slots__ = ()

    @property
    def t(self) -> float:
        return self[0].t

    @property
    def values(self) -> Fields:
        return Fields([state.values for state in self])

    @property
    def extents(self) -> list[Limits]:
        return [state.extent for state in self]


class Ledgers(tuple[Ledger, ...]):
    __slots__ = ()

    def __add__(self, other: "Ledgers") -> "Ledgers":  # type: ignore[override]
        return Ledgers(map(Ledger.__add__, self, other))


class Outcome(NamedTuple):
    """The `Attempt`s of all species. `error` is an array with an entry for each, or 0."""

    state: States
    ledger: Ledgers
    error: np.ndarray | float = 0.0
    final: bool = False


class JointWindow(NamedTuple):
    """The `Window`s of all species."""

    t: float
    extents: Extents
    times: tuple[float, ...]
    dt: float = 0.0
    fractions: Sequence[float] = ()


def joined(memories: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """One memory for a checkpoint. That of the first species stands where a lone one's does."""
    first, *others = memories
    return dict(first) | (
        {"others": dict(zip(_names(len(memories)), others, strict=True))} if others else {}
    )


def parted(memory: Mapping[str, Any]) -> list[Any]:
    """The memories that `joined` was given."""
    others = memory.get("others", {})
    return [memory, *(others[name] for name in _names(1 + len(others)))]


def _names(count: int) -> list[str]:
    return [f"species_{k}" for k in range(1, count)]


def plain(numbers: np.ndarray) -> float | list[float]:
    """One number for each species, for a checkpoint. A lone one stands in no list."""
    return numbers.tolist() if len(numbers) > 1 else float(numbers[0])
