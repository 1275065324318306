"""The parts of the boundary whose inflows are told apart: each tag of each condition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _firedrake
from ..mesh.cells import Cells, Sites
from .conditions import Condition


class Account(NamedTuple):
    """`wall` is the number of its condition. Facets with no tag have "on_boundary" for one."""

    wall: int
    tag: int | str


class Accounts:
    """Making them is collective. They are numbered from 1, since 0 is the source's.

    Attributes
    ----------
    walls : list of Account
    groups : dict
        The tags of each of Gmsh's names that a condition has used.
    """

    def __init__(self, cells: Cells, bcs: Sequence[Condition]) -> None:
        self._cells = cells
        self.walls: list[Account] = []
        self._numbers = np.zeros((cells.count, cells.element.face_count) if bcs else 0, np.int32)
        for wall, condition in enumerate(bcs):
            tags = list(condition.tags)
            if "on_boundary" in tags:
                # It comes last, to take the facets that no tag has.
                tags = [*_firedrake.boundary_tags(cells.mesh), *tags]
                tags.sort(key=lambda tag: tag == "on_boundary")
            for tag in dict.fromkeys(tags):
                sites = cells.walls(tag)
                sites = sites[self.of(sites) == 0]
                if cells.any(len(sites)):
                    self.walls.append(Account(wall, tag))
                    self._numbers[cells.index(sites)] = len(self.walls)
        named = {
            name for condition in bcs for name in condition.names if name not in condition.tags
        }
        groups = _firedrake.facet_names(cells.mesh) if named else {}
        self.groups = {name: sorted(tags) for name, tags in groups.items() if name in named}

    def __len__(self) -> int:
        return 1 + len(self.walls)

    def of(self, sites: Sites) -> np.ndarray:
        """The number of each site's account: that of the source for a cell."""
        if not sites.on_face:
            return np.zeros(len(sites), dtype=np.int32)
        return self._numbers[self._cells.index(sites)]

    def of_wall(self, wall: int) -> list[int]:
        """The numbers of one condition's accounts."""
        return [number for number, own in enumerate(self.walls, 1) if own.wall == wall]
