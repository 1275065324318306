"""The explicit limit as the local rates suggest it, with nothing measured."""

import math
from typing import NamedTuple

import numpy as np

from ..semidiscrete.system import System
from ..species.mixture import Mixture

#: In least steps: an attempt that fails even at this length does not fail for being too long.
SHORTEST = 1e-2


class RoughSteps(NamedTuple):
    """Roughly the largest stable steps of SSP(3,3).

    Attributes
    ----------
    least
        That of the stiffest cell, and so of the mesh.
    mean
        That of the cells' rates averaged by their mass. Rounding in a cell disturbs the slow modes
        in proportion to its mass, so tiny cells count for little.
    """

    least: float = math.inf
    mean: float = math.inf


def rough_steps(mixture: Mixture) -> RoughSteps:
    """Collective. For the species as they were last prepared."""
    return RoughSteps(*map(min, zip(*map(_of_system, mixture.systems), strict=True)))


def _of_system(system: System) -> RoughSteps:
    cells = system.cells
    capacity = np.einsum("ci->c", system.mass.weights.owned)
    rates = system.stiffness.rates(system.valid_range, system.times).cells.max(axis=0)
    mean = float(cells.sum(capacity @ rates) / cells.sum(capacity.sum()))
    return RoughSteps(1 / cells.max(rates), 1 / mean) if mean > 0 else RoughSteps()
