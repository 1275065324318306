"""Where a coefficient jumps: across facets, or within cells."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from .._types import Expr, Function
from ..mesh.cells import Cells
from ..pointwise.dependencies import depends_on, inputs, largest_parts, nodes
from ..pointwise.separation import varies_in_space
from ..pointwise.symbols import Symbol, largest_size
from ..problem.problem import ConvectionDiffusionProblem

#: Two sides of a facet hold different materials if their values differ by this part of their size,
_LEAST_JUMP = 1e-8
#: and by this part of the largest value on the mesh, which rounding may leave where they are zero.
_ROUNDING = 1e-13


def _is_continuous(node: Expr, cells: Cells) -> bool:
    if isinstance(node, fd.Function):
        return node.ufl_element() in ufl.H1
    return isinstance(node, classes.SpatialCoordinate) and cells.shapes.continuous


def may_jump(expression: Expr, cells: Cells, u: Function) -> bool:
    """Whether the two sides of a facet may see different values for one and the same u.

    On a surface they may see different parts of a vector or a tensor, since their planes differ.
    """
    if cells.is_surface:
        return True
    for node in nodes(expression):
        if isinstance(node, (classes.Condition, classes.Grad)):
            if any(varies_in_space(part, u) for part in nodes(node)):
                return True
        elif varies_in_space(node, u) and not _is_continuous(node, cells):
            return True
    return False


def normal_part_may_jump(vector: Expr, cells: Cells, u: Function) -> bool:
    """`may_jump` for the part along the normal. That of an H(div) `Function` does not."""

    def jumps(part: Expr, index: ufl.Index | None) -> bool:
        """`part` is a vector, or else its entry `index`."""
        operands = part.ufl_operands
        if not may_jump(part, cells, u):
            return False
        if isinstance(part, fd.Function):
            return len(part.function_space()) > 1 or part.ufl_element() not in ufl.HDiv
        if isinstance(part, classes.Sum):
            return any(jumps(operand, index) for operand in operands)
        if isinstance(part, classes.ComponentTensor) and index is None:
            return jumps(operands[0], operands[1][0])
        if isinstance(part, classes.Indexed) and operands[1].indices() == (index,):
            return jumps(operands[0], None)
        if isinstance(part, (classes.Product, classes.Division)):
            entry, factor = sorted(operands, key=lambda operand: not operand.ufl_free_indices)
            return (
                bool(factor.ufl_free_indices) or may_jump(factor, cells, u) or jumps(entry, index)
            )
        return True

    return cells.is_surface or jumps(vector, None)


def one_sided(expression: Expr, inward: Expr, u: Function) -> Expr:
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
        self._cells = cells
        dim = cells.shapes.dim
        space = fd.VectorFunctionSpace(cells.mesh, cells.constants.ufl_element(), dim=dim + 1)
        #: The centre and then 1 in those cells; zeros in the others.
        self.function = fd.Function(space)
        centre = ufl.as_vector([self.function[k] for k in range(dim)])
        self.shift = centre - self.function[dim] * fd.SpatialCoordinate(cells.mesh)

    def add(self, mask: np.ndarray) -> bool:
        """Collective. Take in the owned cells in `mask`; say whether any is new."""
        new = np.flatnonzero(mask & (self.function.dat.data_ro[:, -1] == 0))
        if not self._cells.any(len(new)):
            return False
        centres = self._cells.shapes.centres(new)
        self.function.dat.data[new] = np.column_stack([centres, np.ones(len(new))])
        return True


def _ingredients(expression: Expr, u: Function, t: Expr) -> Iterator[Expr]:
    """The largest parts of an expression that are free of u and t."""
    return largest_parts(expression, lambda part: not depends_on(part, u, t))


class Interfaces:
    """The facets between materials.

    Where A, M, s or f jumps, so does the second derivative of the exact solution, and the β1 term
    would spoil the order. The tangential jumps of an H(div) velocity are of the size of its own
    error and do not count.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, inward: Expr) -> None:
        self._cells = problem.cells
        u, t = problem.u, problem.t
        coefficients = (problem.diffusivity, problem.stored, problem.source)
        parts = [part for whole in coefficients for part in _ingredients(whole, u, t)]
        parts += [
            part
            for part in _ingredients(problem.flux, u, t)
            if not any(isinstance(n, fd.Function) and _only_hdiv(n) for n in nodes(part))
        ]
        self.ingredients = [part for part in parts if may_jump(part, self._cells, u)]
        self.inputs = inputs(*self.ingredients)
        sided = [one_sided(part, inward, u) for part in self.ingredients]
        points = self._cells.element.nodes
        self._samplers = [problem.sampler([p("+"), p("-")], points, True, _jump) for p in sided]
        self._facets = self._cells.facets(once=True) if sided else self._cells.volumes()[:0]
        # Which of them were last found to be interfaces, and the same as a mask.
        self._found = np.zeros(len(self._facets), dtype=bool)
        self._mask = np.zeros((self._cells.count, self._cells.element.face_count), dtype=bool)

    def find(self) -> np.ndarray:
        """Collective. A mask [owned cell, face], which must not be written to."""
        cells = self._cells
        facets = self._facets
        found = np.zeros(len(facets), dtype=bool)
        for sampler in self._samplers:
            jump, size = sampler.largest(facets)
            found |= jump > _LEAST_JUMP * size + _ROUNDING * cells.max(size)
        if not np.array_equal(found, self._found):
            self._found = found
            mask = np.zeros((cells.total, cells.element.face_count), dtype=bool)
            mask[facets.cells[:, found], cells.frames.face[facets.frames[:, found]]] = True
            self._mask = mask[: cells.count]
        return self._mask


def _jump(near: Any, far: Any) -> list[Symbol]:
    """The size of the jump, and that of the values."""
    return [largest_size(near - far), largest_size([near, far])]


def _only_hdiv(function: Function) -> bool:
    elements = [space.ufl_element() for space in function.function_space()]
    return any(element in ufl.HDiv and element not in ufl.H1 for element in elements)
