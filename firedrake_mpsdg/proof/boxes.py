"""Cells that are rectangular boxes."""

from typing import NamedTuple

import numpy as np

from ..mesh.cells import Cells

#: A cell may differ from a box by this part of its smallest width.
_TOLERANCE = 1e-10
#: How many cells are looked at together, which keeps the temporary arrays small.
_CHUNK = 2048


class Boxes(NamedTuple):
    """Some cells' widths [cell, axis] and unit vectors [cell, axis, component]."""

    widths: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, cells: Cells, numbers: np.ndarray) -> "Boxes":
        tangents = cells.shapes.tangents(numbers)
        widths = np.linalg.norm(tangents, axis=2)
        axes = tangents / widths[:, :, None]
        return cls(widths, np.where(abs(axes) < _TOLERANCE, 0.0, axes))

    @property
    def normals(self) -> np.ndarray:
        """The outward normals [cell, face, component]."""
        return self.axes.repeat(2, axis=1) * np.tile([-1, 1], self.axes.shape[1])[:, None]

    def along_faces(self) -> list[np.ndarray]:
        """The first and any second of the other axes of each face, like `normals`."""
        dim = self.axes.shape[1]
        others = np.array([np.delete(np.arange(dim), face // 2) for face in range(2 * dim)])
        return [self.axes[:, column] for column in others.T]

    @property
    def aligned(self) -> bool:
        """Whether all the axes lie along x, y or z."""
        return bool((np.count_nonzero(self.axes, axis=2) == 1).all())


def first_other_cell(cells: Cells) -> int | None:
    """An owned cell that is not a box, if there is one."""
    for start in range(0, cells.count, _CHUNK):
        numbers = np.arange(start, min(start + _CHUNK, cells.count))
        series = cells.shapes.coefficients(numbers, np.zeros_like(numbers))
        boxes = Boxes.of(cells, numbers)
        nonlinear = np.delete(series, [0, *cells.shapes.linear], axis=2)
        bent = abs(nonlinear).max(axis=(0, 2), initial=0)
        skew = abs(boxes.axes @ boxes.axes.swapaxes(1, 2) - np.eye(cells.dim)).max(axis=(1, 2))
        other = np.maximum(bent / boxes.widths.min(axis=1), skew) > _TOLERANCE
        if other.any():
            return int(numbers[other][0])
    return None
