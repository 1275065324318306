"""Other species in a problem's coefficients.

A stand-in takes the place of each. The operator reads the species' own values there, stage by
stage. Everything else sees a `Function` like the user's, which is set to the values that the
species can reach: so checks, bounds and the step hold wherever it goes.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import TypeAlias

import firedrake as fd
import numpy as np

from .._types import Expr
from ..mesh.cells import Cells, Field
from .limits import EMPTY, Limits

#: A value for each companion.
Corner: TypeAlias = tuple[float, ...]

#: Up to this many companions in a nonlinear formula, the middle of each range is tried too.
_MOST_WITH_MIDDLE = 2
#: Up to this many, all corners are tried. Beyond, only those that are near the lowest or highest.
_MOST_WITH_ALL = 5


class Companion:
    """One other species, as one problem sees it.

    Attributes
    ----------
    species
        Its place in the stepper's list.
    function
        The stand-in. It is constant, at a value within `reach`, unless `varies`.
    varies
        Whether the problem holds its gradient. The stand-in then has its values before the step.
    limits
        Two `Constant`s that hold its bounds.
    shown
        The nodal values that the operator reads.
    """

    def __init__(self, cells: Cells, species: int, name: str, varies: bool) -> None:
        self._cells = cells
        self.species = species
        self.varies = varies
        self.function = fd.Function(cells.space if varies else cells.constants, name=name)
        self.limits = (fd.Constant(0.0), fd.Constant(0.0))
        self.bounds = EMPTY
        self.reach = EMPTY
        self.shown = self._level = Field(cells, cells.nodes)

    def follow(self, bounds: Limits, reach: Limits) -> None:
        """Collective. Take in the species' bounds, and the values that it can reach."""
        self.bounds = bounds
        self.reach = reach
        bounds.assign_to(self.limits)
        self.hold(self.middle)

    @property
    def middle(self) -> float:
        """Where the stand-in rests: a coefficient may vanish at an end, but seldom here."""
        return sum(self.reach) / 2

    def hold(self, level: float) -> None:
        """Collective. Set the stand-in to a constant."""
        if not self.varies:
            self.function.dat.data[:] = level

    def copy(self, values: np.ndarray) -> bool:
        """Collective. Set a stand-in that `varies` to nodal values; say whether they are new."""
        own = self.function.dat.data.reshape(values.shape)
        new = self._cells.any(not np.array_equal(own, values))
        own[:] = values
        return new

    def show(self, values: Field) -> None:
        """Collective. Let the operator read these values."""
        values.exchange()
        self.shown = values

    def show_level(self, level: float) -> None:
        """Let it read a constant."""
        self._level.all[:] = level
        self.shown = self._level


class Companions(tuple[Companion, ...]):
    """Those of one problem.

    Attributes
    ----------
    nonlinear
        Whether the species of the stepper are coupled by a formula that is not linear in them all.
    """

    nonlinear: bool

    def __new__(cls, members: Iterable[Companion] = (), nonlinear: bool = False) -> "Companions":
        return super().__new__(cls, members)

    def __init__(self, members: Iterable[Companion] = (), nonlinear: bool = False) -> None:
        self.nonlinear = nonlinear

    @property
    def functions(self) -> list[Expr]:
        return [one.function for one in self]

    @property
    def constants(self) -> list[Expr]:
        return [limit for one in self for limit in one.limits]

    def corners(
        self, inputs: Collection[Expr], within: Collection[Limits] = ()
    ) -> Iterator[Corner]:
        """Collective. Hold the stand-ins among `inputs` at each corner of their reach in turn.

        `within` gives other ranges. With no such stand-in there is one corner, and nothing changes.
        """
        ranges = within or [one.reach for one in self]
        moving = {
            k: limits
            for k, (one, limits) in enumerate(zip(self, ranges, strict=True))
            if not one.varies and any(one.function is item for item in inputs)
        }
        rest = [one.middle for one in self]
        try:
            for levels in self._combinations(list(moving.values())):
                corner = dict(enumerate(rest)) | dict(zip(moving, levels, strict=True))
                for k in moving:
                    self[k].hold(corner[k])
                yield tuple(corner.values())
        finally:
            for k in moving:
                self[k].hold(rest[k])

    def _combinations(self, ranges: list[Limits]) -> Iterable[tuple[float, ...]]:
        count = 3 if self.nonlinear and len(ranges) <= _MOST_WITH_MIDDLE else 2
        if len(ranges) <= _MOST_WITH_ALL:
            return itertools.product(*(np.unique(np.linspace(*one, count)) for one in ranges))
        low, high = np.array(ranges).T
        one_high = np.eye(len(ranges) + 1, len(ranges), dtype=bool)
        return map(tuple, np.where(np.vstack([one_high, ~one_high]), high, low))

    def show_corner(self, corner: Corner) -> None:
        """Let the operator read these constants."""
        for one, level in zip(self, corner, strict=True):
            one.show_level(level)
