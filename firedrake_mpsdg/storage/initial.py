"""The mass of b that projecting the initial u has missed."""

import firedrake as fd
import numpy as np
import ufl

from ..pointwise.dependencies import substitute
from ..problem.initial import project
from ..problem.problem import ConvectionDiffusionProblem
from ..space.mass import Mass
from .law import Law


def missed_mass(
    problem: ConvectionDiffusionProblem,
    law: Law,
    mass: Mass,
    b: np.ndarray,
    u: np.ndarray,
    t: float,
) -> np.ndarray | float:
    """Collective. For each owned cell, ∫ b(initial) less the mass of `b`, which belongs to `u`.

    Where the edge of a block of ice cuts a cell, that may be much of the cell's latent heat.
    """
    initial = problem.unchanged_initial()
    projection = problem.projection
    if initial is None or not projection or not projection.values.width:
        return 0.0
    cells = problem.cells
    # Both masses are measured from that of a constant, so a cell at rest misses exactly nothing.
    levels = mass.means(u, slice(cells.count))[1].clip(*projection.values)
    level = fd.Function(cells.constants)
    level.dat.data[:] = levels
    with_initial, with_level = (substitute(problem.storage, problem.u, x) for x in (initial, level))
    gain, _ = project(cells, with_initial - with_level, ufl.as_ufl(1))
    gain -= b - law.evaluate(levels[:, None], t)[0]
    return np.einsum("ci,ci->c", mass.weights.owned, gain)
