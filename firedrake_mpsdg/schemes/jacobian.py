"""The Jacobian of the operator, found by probing it.

A cell's residual depends on itself and on its facet neighbours. So cells that are more than two
facets apart can be perturbed together, and some tens of stages give the whole matrix. That is much
faster than assembling the derivative of the form, and it compiles nothing.
"""

import sys
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..events import logged
from ..mesh.cells import Cells, Field
from ..problem.limits import Limits
from ..semidiscrete.ready import Ready
from ..species.mixture import Mixture
from ..species.operator import JointOperator
from ..species.ready import JointReady
from ..stability.linearised import HUGE_PROBE

#: The size of a probe in a nonlinear problem, against the range of u. A smaller one is more
#: accurate, but its rounding, which depends on the partition, shows more in Newton's iterates.
USUAL_PROBE = 2.0**-21
#: That range counts as at least this part of the size of u, or the probe would round away.
_LEAST_WIDTH = 1e-3
#: Knuth's multiplier for hashing. Being odd, it shuffles the cells and keeps them distinct.
_SHUFFLE = 2654435761


def mostly_high(values: Limits) -> float:
    """The value three quarters of the way up a range."""
    return 0.25 * values.low + 0.75 * values.high


def by_cell(values: np.ndarray) -> np.ndarray:
    """Values [..., species, cell, node] as [..., cell, unknown], the order of the matrix."""
    *outer, species, cells, nodes = values.shape
    return values.swapaxes(-3, -2).reshape(*outer, cells, species * nodes)


def colours(cells: Cells, stencil: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Collective. A colour for each cell, ghosts too, such that no stencil holds one twice.

    Each colour is a maximal independent set, found by Luby's method.
    """
    field = Field(cells, 1)

    def largest_nearby(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            field.owned[:, 0] = values
            values = field.exchange()[:, 0][stencil.T].max(axis=0)
        return values

    priority = 1.0 + (numbers[: cells.count].astype(np.uint64) * _SHUFFLE) % 2**32
    colour = np.full(cells.count, -1)
    count = 0
    while cells.any(free := colour < 0):
        while cells.any(free):
            chosen = free & (largest_nearby(priority * free) == priority)
            colour[chosen] = count
            free &= largest_nearby(chosen) == 0
        count += 1
    field.owned[:, 0] = colour
    return field.exchange()[:, 0].astype(int)


class Jacobian:
    """W L', where W holds the lumped mass. It is exact to rounding for a linear problem.

    It is stored in blocks, one for each pair of a cell and a neighbour, or the cell itself. A
    block holds the nodes of one species after another, as `by_cell` orders them.

    Attributes
    ----------
    drains : array [account, species]
        How fast this rank's inflow from each source and through each wall falls as each u rises.
    """

    def __init__(self, mixture: Mixture, probe: float = USUAL_PROBE, local: bool = False) -> None:
        """`local` says that a cell's residual does not depend on its neighbours."""
        self._cells = cells = mixture.cells
        self._mixture = mixture
        self._width = len(mixture) * cells.nodes
        self._probe = probe
        self.nonlinear = mixture.nonlinear
        self.drains = np.zeros((len(mixture.operator.inflows), len(mixture)))
        own = np.arange(cells.count)
        beyond = cells.neighbour[: cells.count, : 0 if local else None]
        # Global numbers, for ghosts too.
        first = cells.comm.exscan(cells.count) or 0
        numbers = Field.of(cells, first + own).exchange()[:, 0].astype(PETSc.IntType)
        stencil = np.column_stack([own, np.where(beyond < 0, own[:, None], beyond)])
        stencil = np.take_along_axis(stencil, np.argsort(numbers[stencil], axis=1), axis=1)
        distinct = np.diff(numbers[stencil], axis=1, prepend=-1) > 0
        # The two cells of each pair, and the same pattern in compressed rows for PETSc.
        self._rows = np.nonzero(distinct)[0]
        self._columns = columns = stencil[distinct]
        self._row_starts = np.append(0, distinct.sum(axis=1).cumsum()).astype(PETSc.IntType)
        self._global_columns = numbers[columns]
        colour = colours(cells, stencil, numbers)
        # For each colour, its owned cells and the pairs whose column has it.
        self._groups = [
            (np.flatnonzero(colour[: cells.count] == k), np.flatnonzero(colour[columns] == k))
            for k in range(int(cells.max(1.0 * colour)) + 1)
        ]
        self._blocks = np.zeros((len(columns), self._width, self._width))
        self._in = mixture.operator.new_state()
        self._out = mixture.operator.new_state()
        self._steps = mixture.operator.new_state()

    def new_matrix(self, kind: str) -> Any:
        """Collective. An empty PETSc matrix with room for the blocks."""
        cells = self._cells
        size = (cells.count * self._width, None)
        matrix = PETSc.Mat().create(cells.comm)
        matrix.setSizes((size, size), bsize=self._width)
        matrix.setType(kind)
        owned = np.bincount(self._rows[self._columns < cells.count], minlength=cells.count)
        counts = np.array([owned, np.diff(self._row_starts) - owned], PETSc.IntType)
        if kind == "aij":
            counts = self._width * counts.repeat(self._width, axis=1)
        matrix.setPreallocationNNZ(tuple(counts) if cells.count else (0, 0))
        return matrix

    @property
    def lumped(self) -> np.ndarray:
        """W, as [species, cell, node]."""
        return np.array([mass.lumped for mass in self._mixture.masses])

    def _probes(self, ready: Ready, u: np.ndarray, change: float) -> tuple[float, np.ndarray]:
        """Collective. The size of a probe of one species, and its values when they are probed."""
        if not self.nonlinear:
            return HUGE_PROBE, u + HUGE_PROBE
        values = ready.valid_range | (self._cells.min(u), self._cells.max(u))
        size = self._probe * (max(values.width, _LEAST_WIDTH * values.size) or change)
        # Smaller floats have fewer digits.
        size = max(size, sys.float_info.min)
        # Probes point away from the bounds, beyond which coefficients are clipped.
        return size, u + np.where(u > mostly_high(values), -size, size)

    @logged("MPSJacobian")
    def evaluate(
        self, ready: JointReady, state: np.ndarray, time: float, change: np.ndarray | float = 1.0
    ) -> bool:
        """Collective. Linearise about nodal values; say whether that changed any block.

        `change` is about how far u will move. It sizes the probe if u and the data are all zero.
        """
        cells, probe = self._cells, self._in
        each = zip(ready.operator.parts, state, strict=True)
        found = [part.linearisation(values, time) for part, values in each]
        operator = JointOperator([one.operator for one in found])
        u = np.array([one.u for one in found]) if self.nonlinear else np.zeros(state.shape)

        def slope() -> np.ndarray:
            operator.stage(self._out, probe, time, 1.0, keep=0.0)
            return self._out.owned

        probe.assign(u)
        offset = slope().copy()
        inflows = operator.inflows
        moved = np.empty_like(u)
        # A species that nothing moves yet takes its size from the others.
        changes = np.broadcast_to(np.where(change, change, np.max(change)), len(u))
        for k, one in enumerate(ready.species):
            size, moved[k] = self._probes(one, u[k], changes[k])
            probe[k].owned[:] = u[k] + size
            slope()
            self.drains[:, k] = (inflows - operator.inflows) / (size * one.operator.mass.per_unit)
            probe[k].owned[:] = u[k]
            self._steps[k].owned[:] = (moved[k] - u[k]) * found[k].capacity
        steps = by_cell(np.array([field.exchange() for field in self._steps]))
        lumped = by_cell(self.lumped)
        responses = np.empty((self._width, *u.shape))
        changed = False
        for group, pairs in self._groups:
            for response, (k, node) in zip(responses, np.ndindex(len(u), cells.nodes), strict=True):
                probe[k].owned[group, node] = moved[k, group, node]
                np.subtract(slope(), offset, out=response)
                probe[k].owned[group, node] = u[k, group, node]
            rows = self._rows[pairs]
            blocks = by_cell(responses[:, :, rows]).transpose(1, 2, 0)
            blocks = blocks / steps[self._columns[pairs], None, :] * lumped[rows, :, None]
            changed = changed or not np.array_equal(blocks, self._blocks[pairs])
            self._blocks[pairs] = blocks
        return cells.any(changed)

    def fill(self, matrix: Any, shift: float, rows: np.ndarray, columns: np.ndarray) -> None:
        """Collective. Make `matrix` W − shift W L', with these factors for each species."""
        values = -shift * self._blocks
        nodes = np.arange(self._width)
        diagonal = np.flatnonzero(self._columns == self._rows)
        values[diagonal[:, None], nodes, nodes] += by_cell(self.lumped)
        if len(rows) > 1:
            values *= np.outer(rows.repeat(self._cells.nodes), columns.repeat(self._cells.nodes))
        matrix.setValuesBlockedCSR(self._row_starts, self._global_columns, values.ravel())
        matrix.assemble()
