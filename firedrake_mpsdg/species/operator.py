"""The operators of all species, each of which may read the others' values."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..mesh.cells import Field
from ..operators.base import Operator
from .values import Fields

Others = Sequence[tuple[float, Fields]]


class JointOperator:
    """An `Operator` on `Fields`.

    Attributes
    ----------
    accounts
        The slice of `inflows` for each species. Its first entry is the source.
    """

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = list(parts)
        self.cells = parts[0].cells
        ends = itertools.accumulate((len(part.inflows) for part in parts), initial=0)
        self.accounts = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self._companions = [one for part in parts for one in part.space.problem.companions]

    @property
    def inflows(self) -> np.ndarray:
        """A copy of those of the last stage."""
        return np.concatenate([part.inflows for part in self.parts])

    @property
    def extents(self) -> np.ndarray:
        """Likewise, with a row for each species."""
        return np.array([part.extent for part in self.parts])

    def new_state(self) -> Fields:
        return Fields([part.new_state() for part in self.parts])

    def show(self, y: Fields, time: float) -> None:
        """Collective. Let each operator read the others' u in `y`, for its next stages."""
        solutions: dict[int, Field] = {}
        for companion in self._companions:
            k = companion.species
            if k not in solutions:
                solutions[k] = self.parts[k].solution(y[k], time)
            companion.show(solutions[k])

    def stage(
        self,
        out: Fields,
        y: Fields,
        time: float,
        factor: float,
        others: Others = (),
        keep: float = 1.0,
    ) -> None:
        """Collective. See `Operator.stage`."""
        self.show(y, time)
        for k, part in enumerate(self.parts):
            part.stage(out[k], y[k], time, factor, [(a, x[k]) for a, x in others], keep)
