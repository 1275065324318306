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
from ..semidiscrete.system import System

#: Beside a probe of this size, the sources and boundary data of a linear problem round away.
HUGE_PROBE = 2.0**200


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

    # Multiplying by an odd number shuffles the cells and keeps them distinct.
    priority = 1.0 + (numbers[: cells.count].astype(np.uint64) * 2654435761) % 2**32
    colour, count = np.full(cells.count, -1), 0
    while cells.any(free := colour < 0):
        while cells.any(free):
            chosen = free & (largest_nearby(priority * free) == priority)
            colour[chosen] = count
            free &= largest_nearby(chosen) == 0
        count += 1
    field.owned[:, 0] = colour
    return field.exchange()[:, 0].astype(int)


class Jacobian:
    """W L', where W holds the mass weights. It is exact to rounding for a linear problem.

    Attributes
    ----------
    blocks : array [pair of cells, node, node]
    probe : float
        The relative size of a probe in a nonlinear problem. A smaller one is more accurate, but
        its rounding, which depends on the partition, shows more in Newton's iterates.
    drains : array
        How fast this rank's inflow from the source and through each wall falls as u rises.
    """

    def __init__(self, system: System) -> None:
        self._system, cells = system, system.cells
        self.nonlinear, self.probe = is_nonlinear(system), 2.0**-21
        own, beyond = np.arange(cells.count)[:, None], cells.neighbour[: cells.count]
        stencil = np.hstack([own, np.where(beyond < 0, own, beyond)])
        number = Field(cells, 1)
        number.owned[:] = own + (cells.comm.exscan(cells.count) or 0)
        numbers = number.exchange()[:, 0].astype(PETSc.IntType)
        stencil = np.take_along_axis(stencil, np.argsort(numbers[stencil], axis=1), axis=1)
        distinct = np.diff(numbers[stencil], axis=1, prepend=-1) > 0
        self._rows, columns = np.nonzero(distinct)[0], stencil[distinct]
        self._starts = np.append(0, distinct.sum(axis=1).cumsum()).astype(PETSc.IntType)
        self._columns, self._diagonal = numbers[columns], np.flatnonzero(columns == self._rows)
        self._beside = columns
        self._inside = np.bincount(self._rows[columns < cells.count], minlength=cells.count)
        colour = colours(cells, stencil, numbers)
        self._groups = [
            (np.flatnonzero(colour[: cells.count] == k), np.flatnonzero(colour[columns] == k))
            for k in range(int(cells.max(1.0 * colour)) + 1)
        ]
        self.blocks = np.zeros((len(columns), cells.nodes, cells.nodes))
        self.drains = np.zeros_like(system.operator.inflows)
        self._in, self._out, self._steps = (system.operator.new_state() for _ in range(3))

    def new_matrix(self, kind: str) -> Any:
        """Collective. An empty PETSc matrix with room for the blocks."""
        cells = self._system.cells
        size = (cells.count * cells.nodes, None)
        matrix = PETSc.Mat().create(cells.comm)
        matrix.setSizes((size, size), bsize=cells.nodes)
        matrix.setType(kind)
        counts = np.array([self._inside, np.diff(self._starts) - self._inside], PETSc.IntType)
        if kind == "aij":
            counts = cells.nodes * counts.repeat(cells.nodes, axis=1)
        matrix.setPreallocationNNZ(tuple(counts) if cells.count else (0, 0))
        return matrix

    @logged("MPSJacobian")
    def evaluate(self, state: np.ndarray, time: float, change: float = 1.0) -> bool:
        """Collective. Linearise about nodal values; say whether that changed any block.

        `change` is about how far u will move. It sizes the probe if u and the data are all zero.
        """
        system, cells, probe = self._system, self._system.cells, self._in.owned
        if self.nonlinear:
            low, high = system.states | (cells.min(state), cells.max(state))
            # Probes point away from the nearer bound, beyond which coefficients are clipped.
            size = self.probe * (max(high - low, 1e-3 * max(-low, high)) or change)
            # Smaller floats have fewer digits.
            size = max(size, sys.float_info.min)
            moved = state + np.where(state > 0.25 * low + 0.75 * high, -size, size)
        else:
            state, size = np.zeros_like(state), HUGE_PROBE
            moved = state + size

        def slope() -> np.ndarray:
            system.operator.stage(self._out, self._in, time, 1.0, keep=0.0)
            return self._out.owned

        probe[:] = state + size
        slope()
        raised = system.operator.inflows.copy()
        probe[:] = state
        offset = slope().copy()
        self.drains[:] = (system.operator.inflows - raised) / size
        self._steps.owned[:] = moved - state
        steps = self._steps.exchange()
        responses, changed = np.empty((cells.nodes, *state.shape)), False
        for group, pairs in self._groups:
            for node in range(cells.nodes):
                probe[group, node] = moved[group, node]
                np.subtract(slope(), offset, out=responses[node])
                probe[group, node] = state[group, node]
            rows = self._rows[pairs]
            blocks = responses[:, rows].transpose(1, 2, 0) / steps[self._beside[pairs], None, :]
            blocks *= system.mass.weights.owned[rows, :, None]
            changed = changed or not np.array_equal(blocks, self.blocks[pairs])
            self.blocks[pairs] = blocks
        return cells.any(changed)

    def fill(self, matrix: Any, shift: float) -> None:
        """Collective. Make `matrix` W − shift W L'."""
        values, nodes = -shift * self.blocks, np.arange(self._system.cells.nodes)
        values[self._diagonal[:, None], nodes, nodes] += self._system.mass.weights.owned
        matrix.setValuesBlockedCSR(self._starts, self._columns, values.ravel())
        matrix.assemble()
