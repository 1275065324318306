"""The Jacobian of a system's operator, found by probing it.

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
from ..pointwise.dependencies import is_linear
from ..problem.conditions import Neumann
from ..problem.limits import Limits
from ..semidiscrete.ready import Ready
from ..semidiscrete.system import System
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


def is_nonlinear(system: System) -> bool:
    """Whether the right-hand side is other than a + b u. A switch on u has no slope, but counts."""
    problem = system.problem
    inflows = [wall.inflow for wall in problem.bcs if isinstance(wall, Neumann)]
    parts = [problem.source, problem.flux, *inflows]
    return system.stiffness.nonlinear or not all(is_linear(part, problem.u) for part in parts)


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

    It is stored in blocks, one for each pair of a cell and a neighbour, or the cell itself.

    Attributes
    ----------
    drains : array
        How fast this rank's inflow from the source and through each wall falls as u rises.
    """

    def __init__(self, system: System, probe: float = USUAL_PROBE) -> None:
        self._cells = cells = system.cells
        self._mass = system.mass
        self._probe = probe
        self.nonlinear = is_nonlinear(system)
        self.drains = np.zeros_like(system.operator.inflows)
        own = np.arange(cells.count)
        beyond = cells.neighbour[: cells.count]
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
        self._blocks = np.zeros((len(columns), cells.nodes, cells.nodes))
        self._in = system.operator.new_state()
        self._out = system.operator.new_state()
        self._steps = system.operator.new_state()

    def new_matrix(self, kind: str) -> Any:
        """Collective. An empty PETSc matrix with room for the blocks."""
        cells = self._cells
        size = (cells.count * cells.nodes, None)
        matrix = PETSc.Mat().create(cells.comm)
        matrix.setSizes((size, size), bsize=cells.nodes)
        matrix.setType(kind)
        owned = np.bincount(self._rows[self._columns < cells.count], minlength=cells.count)
        counts = np.array([owned, np.diff(self._row_starts) - owned], PETSc.IntType)
        if kind == "aij":
            counts = cells.nodes * counts.repeat(cells.nodes, axis=1)
        matrix.setPreallocationNNZ(tuple(counts) if cells.count else (0, 0))
        return matrix

    @logged("MPSJacobian")
    def evaluate(self, ready: Ready, state: np.ndarray, time: float, change: float = 1.0) -> bool:
        """Collective. Linearise about nodal values; say whether that changed any block.

        `change` is about how far u will move. It sizes the probe if u and the data are all zero.
        """
        cells = self._cells
        operator, state, capacity = ready.operator.linearisation(state, time)
        probe = self._in.owned
        if self.nonlinear:
            values = ready.valid_range | (cells.min(state), cells.max(state))
            size = self._probe * (max(values.width, _LEAST_WIDTH * values.size) or change)
            # Smaller floats have fewer digits.
            size = max(size, sys.float_info.min)
            # Probes point away from the bounds, beyond which coefficients are clipped.
            moved = state + np.where(state > mostly_high(values), -size, size)
        else:
            state = np.zeros_like(state)
            size = HUGE_PROBE
            moved = state + size

        def slope() -> np.ndarray:
            operator.stage(self._out, self._in, time, 1.0, keep=0.0)
            return self._out.owned

        probe[:] = state + size
        slope()
        raised = operator.inflows.copy()
        probe[:] = state
        offset = slope().copy()
        self.drains[:] = (operator.inflows - raised) / (size * self._mass.per_unit)
        self._steps.owned[:] = (moved - state) * capacity
        steps = self._steps.exchange()
        responses = np.empty((cells.nodes, *state.shape))
        changed = False
        for group, pairs in self._groups:
            for node in range(cells.nodes):
                probe[group, node] = moved[group, node]
                np.subtract(slope(), offset, out=responses[node])
                probe[group, node] = state[group, node]
            rows = self._rows[pairs]
            blocks = responses[:, rows].transpose(1, 2, 0) / steps[self._columns[pairs], None, :]
            blocks *= self._mass.lumped[rows, :, None]
            changed = changed or not np.array_equal(blocks, self._blocks[pairs])
            self._blocks[pairs] = blocks
        return cells.any(changed)

    def fill(self, matrix: Any, shift: float) -> None:
        """Collective. Make `matrix` W − shift W L'."""
        values = -shift * self._blocks
        nodes = np.arange(self._cells.nodes)
        diagonal = np.flatnonzero(self._columns == self._rows)
        values[diagonal[:, None], nodes, nodes] += self._mass.lumped
        matrix.setValuesBlockedCSR(self._row_starts, self._global_columns, values.ravel())
        matrix.assemble()
