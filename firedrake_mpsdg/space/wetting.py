"""Dirichlet walls that conduct far better than the medium behind them may.

The paper's terms fade at such a wall until its cell conducts, and the limiter hands back what the
penalty alone lets in. A dry medium would then stay dry.
"""

import numpy as np
import ufl

from ..problem.conditions import Dirichlet
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from .fluxes import Fluxes

#: Up to this ratio of A, the paper's flux is about as accurate as Kirchhoff's on a coarse mesh.
_CONTRAST = 20
#: Below this part of its largest value, A at a wall's value is zero but for rounding.
_ROUNDING = 1e-12
#: A is looked at for this many values of u. A zero between two of them still shows as a contrast.
_LEVELS_OF_U = 49


class WettingWalls:
    """Call `examine` for each range of u, and `found` whenever the walls' values may be new."""

    def __init__(self, problem: ConvectionDiffusionProblem, fluxes: Fluxes) -> None:
        self._cells = problem.cells
        nodes = problem.cells.element.nodes
        across = ufl.dot(fluxes.diffusivity * fluxes.n, fluxes.n)
        self._inside = problem.sampler([across], nodes, True)
        self._walls = [
            (problem.sampler([fluxes.at(across, wall.value, clip=False)], nodes, True), sites)
            for wall, sites in zip(problem.bcs, problem.walls, strict=True)
            if isinstance(wall, Dirichlet)
        ]
        #: For each wall, the A above which it wets. Empty if no u in the range has such an A.
        self._levels: list[np.ndarray] = []

    def examine(self, valid_range: Limits, time: float) -> None:
        """Collective."""
        self._levels = []
        possible = False
        for _, sites in self._walls:
            (values,) = self._inside(sites, np.linspace(*valid_range, _LEVELS_OF_U), time)
            # The range of u has slack, in which A may be undefined.
            values = np.where(np.isfinite(values), values, np.nan)
            largest = np.fmax.reduce(values)
            level = np.maximum(_CONTRAST * np.fmin.reduce(values), _ROUNDING * largest)
            self._levels.append(level)
            possible |= bool((largest > level).any())
        if not self._cells.any(possible):
            self._levels = []

    def found(self, time: float) -> bool:
        """Collective. Whether any wall wets at this time."""
        return any(
            self._cells.any(sampler(sites, 0.0, time)[0] > level)
            for (sampler, sites), level in zip(self._walls, self._levels, strict=False)
        )
