"""Where a coefficient jumps: across facets, or within cells."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ..element import cube
from ..mesh.cells import Cells
from ..pointwise.dependencies import depends_on, largest_parts, nodes
from ..pointwise.separation import varies_in_space
from ..problem.problem import ConvectionDiffusionProblem


def _is_continuous(node: Any, cells: Cells) -> bool:
    if isinstance(node, fd.Function):
        return node.ufl_element() in ufl.H1
    return isinstance(node, classes.SpatialCoordinate) and cells.shapes.continuous


def may_jump(expression: Any, cells: Cells, u: Any) -> bool:
    """Whether the two sides of a facet may see different values for one and the same u."""
    for node in nodes(expression):
        if isinstance(node, (classes.Condition, classes.Grad)):
            if any(varies_in_space(part, u) for part in nodes(node)):
                return True
        elif varies_in_space(node, u) and not _is_continuous(node, cells):
            return True
    return False


def one_sided(expression: Any, inward: Any, u: Any) -> Any:
    """Decide each condition a little `inward` of the facet.

    On a facet at x = ½, `x < 0.5` gives both cells the same answer, or one that rounding picks.
    Each cell must see its own material.
    """
    moved = {}
    for test in nodes(expression):
        parts = list(nodes(test)) if isinstance(test, classes.Condition) else []
        if any(isinstance(part, classes.Grad) for part in parts):
            continue
        shifts = {
            part: part + ufl.dot(ufl.grad(part), inward)
            for part in parts
            if varies_in_space(part, u)
            and isinstance(part, (fd.Function, classes.SpatialCoordinate))
        }
        if shifts:
            moved[test] = ufl.replace(test, shifts)
    return (
        ufl.algorithms.expand_derivatives(ufl.replace(expression, moved)) if moved else expression
    )


class Staircase:
    """Cells that take the material at their centre throughout.

    Where a large jump in A cuts through a cell, the quadrature points may all miss the part that
    conducts well, while its faces see it. No penalty of a useful size is then stable.

    Attributes
    ----------
    shift
        The way from x to the centre in those cells, and zero in the others.
    """

    def __init__(self, cells: Cells) -> None:
        self._cells, dim = cells, cells.dim
        space = fd.VectorFunctionSpace(cells.mesh, cells.constants.ufl_element(), dim=dim + 1)
        self.function = fd.Function(space)
        centre = ufl.as_vector([self.function[k] for k in range(dim)])
        self.shift = centre - self.function[dim] * fd.SpatialCoordinate(cells.mesh)

    def add(self, mask: np.ndarray) -> bool:
        """Collective. Take in the owned cells in `mask`; say whether any is new."""
        new = np.flatnonzero(mask & (self.function.dat.data_ro[:, -1] == 0))
        if not self._cells.any(len(new)):
            return False
        self.function.dat.data[new] = np.insert(
            self._cells.shapes.centres(new), self._cells.dim, 1, 1
        )
        return True


def _ingredients(expression: Any, u: Any, t: Any) -> Iterator[Any]:
    """The largest parts of an expression that are free of u and t."""
    return largest_parts(expression, lambda part: not depends_on(part, u, t))


class Interfaces:
    """The facets between materials.

    Where A, M, s or f jumps, so does the second derivative of the exact solution, and the β1 term
    would spoil the order. The tangential jumps of an H(div) velocity are of the size of its own
    error and do not count.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, inward: Any) -> None:
        self._cells, u, t = problem.cells, problem.u, problem.t
        coefficients = (problem.diffusivity, problem.weight, problem.source)
        parts = [part for whole in coefficients for part in _ingredients(whole, u, t)]
        parts += [
            part
            for part in _ingredients(problem.flux, u, t)
            if not any(isinstance(n, fd.Function) and _only_hdiv(n) for n in nodes(part))
        ]
        self.ingredients = [part for part in parts if may_jump(part, self._cells, u)]
        sided = [one_sided(part, inward, u) for part in self.ingredients]
        self._samplers = [problem.sampler([p("+"), p("-")], cube.NODES, True) for p in sided]

    def find(self) -> np.ndarray:
        """Collective. A mask [owned cell, face]."""
        cells = self._cells
        mask = np.zeros((cells.count, 2 * cells.dim), dtype=bool)
        for sampler in self._samplers:
            facets = cells.facets()
            jump, size = np.empty((2, len(facets)))
            for rows, (near, far) in sampler.chunks(facets):
                over = (*range(near.ndim - 2), -1)
                jump[rows] = abs(near - far).max(axis=over)
                size[rows] = np.maximum(abs(near), abs(far)).max(axis=over)
            mask[cells.index(facets)] |= jump > 1e-8 * size + 1e-13 * cells.max(size)
        return mask


def _only_hdiv(function: Any) -> bool:
    elements = [space.ufl_element() for space in function.function_space()]
    return any(element in ufl.HDiv and element not in ufl.H1 for element in elements)
