"""What a stepper of several problems hands out: one thing for each species."""

from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

from .._types import Function

T = TypeVar("T")


def distinct_names(solutions: Sequence[Function]) -> list[str]:
    """The name of each; where several share one, with its place in the list."""
    names = [solution.name() for solution in solutions]
    return [f"{name}_{k}" if names.count(name) > 1 else name for k, name in enumerate(names)]


class BySpecies(Generic[T]):
    """A sequence in the order of the problems, whose entries are also known by `names`."""

    def __init__(self, names: Sequence[str], entries: Sequence[T]) -> None:
        self.names = list(names)
        self._entries = list(entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[T]:
        return iter(self._entries)

    def __getitem__(self, key: int | str) -> Any:
        if not isinstance(key, str):
            return self._entries[key]
        if key not in self.names:
            raise KeyError(f"No species is named {key!r}. There are {self.names}.")
        return self._entries[self.names.index(key)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BySpecies) and self._entries == other._entries

    def __repr__(self) -> str:
        return repr(self._entries)
