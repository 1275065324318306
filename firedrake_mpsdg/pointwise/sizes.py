"""A rough upper bound on a polynomial formula, from the sizes of its inputs alone."""

import math
from collections.abc import Mapping

import firedrake as fd
import numpy as np
from ufl import classes

from .._types import Expr
from ..mesh.cells import Cells

#: No `Function` exceeds its unknowns by a larger factor. A Piola map divides by the area of a face,
#: so this allows for cells of a width of 1e-25.
_MOST_GAIN = 1e50
_PARTS = (classes.Indexed, classes.ComponentTensor, classes.ListTensor)


def size_bound(expression: Expr, cells: Cells, given: Mapping[int, float]) -> float:
    """Collective. No entry is larger anywhere. It is infinite or NaN if nothing is known.

    `given` has the sizes that some terminals are to have, by their `id`.
    """
    known = dict(given)

    def size(e: Expr) -> float:
        if id(e) not in known:
            known[id(e)] = of(e)
        return float(known[id(e)])

    def of(e: Expr) -> float:
        operands = [each for each in e.ufl_operands if not isinstance(each, classes.MultiIndex)]
        if isinstance(e, (classes.Sum, *_PARTS)):
            return sum(map(size, operands))
        if isinstance(e, classes.Product):
            return math.prod(map(size, operands))
        if isinstance(e, classes.IndexSum):
            return e.dimension() * size(operands[0])
        if isinstance(e, classes.RealValue):
            return abs(float(e))
        if isinstance(e, classes.Zero):
            return 0.0
        if isinstance(e, fd.Constant):
            return abs(e.values()).max()
        if isinstance(e, fd.Function):
            largest = np.max([abs(dat.data_ro).max(initial=0) for dat in e.dat])
            return _MOST_GAIN * cells.max(math.inf if np.isnan(largest) else largest)
        return math.inf

    return size(expression)
