"""Whether two diffusivities are so alike that the same penalty serves both.

A cell's share of the penalty does not change if A is multiplied by one number in the cell and its
neighbours. A change by the part ε of A's least eigenvalue moves it by a few ε.
"""

import firedrake as fd
import numpy as np

from .._types import Expr
from ..element import Rule
from ..mesh.cells import Field
from ..problem.problem import ConvectionDiffusionProblem

#: A may change by this part of its least eigenvalue. The shares' margin is 25 times as much.
_NEAR = 2e-3
#: And by this part of its trace, which is rounding.
_ROUNDING = 1e-10
#: Radians across the mesh along x, y and z: many to a cell, and in no simple ratio.
_WAVE_NUMBERS = np.sqrt([2e9, 3e9, 5e9])


class Likeness:
    """A *shape* is an array [entry, cell]: A's upper triangle, summed over the points of each cell.

    The weights of the points are noise, so a change within the cell shows too. They depend on x
    alone, and so not on the partition. The diagonal comes first.

    Parameters
    ----------
    exact
        Whether the penalty is the user's, which may have no margin for a tensor that turns.
    """

    def __init__(
        self, problem: ConvectionDiffusionProblem, tensor: Expr, rule: Rule, exact: bool
    ) -> None:
        self._cells = cells = problem.cells
        self._near = 0.0 if exact else _NEAR
        dim = cells.shapes.dim
        self._diagonal = dim if problem.diffusivity.ufl_shape else 1
        rows, columns = np.triu_indices(self._diagonal, 1)
        pairs = [(k, k) for k in range(self._diagonal)] + [
            *zip(rows.tolist(), columns.tolist(), strict=True)
        ]
        entries = fd.as_vector([tensor[pair] for pair in pairs])
        self._sampler = problem.sampler([entries], rule)
        if not self._sampler.cellwise:
            reach = cells.max(abs(cells.shapes.origins)) + cells.max(abs(cells.shapes.offsets))
            x = fd.SpatialCoordinate(cells.mesh)
            phase = sum(float(_WAVE_NUMBERS[k] / reach) * x[k] for k in range(dim))
            self._sampler = problem.sampler([(3 + fd.sin(phase)) * entries], rule)

    def shapes(self, levels: np.ndarray, time: float | None) -> list[np.ndarray | None]:
        """Collective. One for each value of u; None where A is zero or is not valid."""
        cells = self._cells
        sampler = self._sampler
        reduce = sampler.largest if sampler.cellwise else sampler.sums
        (sums,) = reduce(sampler.enough(cells.volumes()), levels, time)
        found: list[np.ndarray | None] = []
        for shape in sums.swapaxes(0, 1):
            trace = self._trace(shape)
            valid = not cells.any(~(trace >= 0)) and not cells.any(~np.isfinite(shape))
            largest = cells.max(trace)
            found.append(shape / largest if valid and largest > 0 else None)
        return found

    def same(self, old: np.ndarray, new: np.ndarray) -> bool:
        """Collective. Whether two shapes that are `alike` differ by rounding at most."""
        return old is new or not self._cells.any(abs(new - old) > _ROUNDING * self._trace(old))

    @np.errstate(all="ignore")
    def alike(self, old: np.ndarray, new: np.ndarray) -> bool:
        """Collective."""
        cells = self._cells
        if cells.any(old.shape != new.shape):
            return False
        before = self._trace(old)
        after = self._trace(new)
        if cells.any((before > 0) != (after > 0)):
            return False
        if self._diagonal > 1:
            # In cells without diffusion these are NaN, which passes each test.
            direction = old / before
            allowed = self._near * _least_eigenvalue(direction) + _ROUNDING
            # No eigenvalue of a matrix exceeds its largest entry times its rows.
            if cells.any(abs(new / after - direction) > allowed / self._diagonal):
                return False
        factor = after / before
        if not cells.max(factor) > (1 + _NEAR) * cells.min(factor):
            return True
        beyond = cells.neighbour[: cells.count]
        others = Field.of(cells, factor).exchange().take(beyond)
        return not cells.any((others > (1 + _NEAR) * factor[:, None]) & (beyond >= 0))

    def _trace(self, shape: np.ndarray) -> np.ndarray:
        return shape[: self._diagonal].sum(axis=0)


def _least_eigenvalue(direction: np.ndarray) -> np.ndarray:
    """A lower bound on it, for shapes with a trace of 1."""
    if len(direction) == 3:
        xx, yy, xy = direction
        return np.maximum(xx * yy - xy**2, 0)
    xx, yy, zz, xy, xz, yz = direction
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    # The other two add up to at most 1, so their product is at most a quarter.
    return np.maximum(4 * determinant, 0)
