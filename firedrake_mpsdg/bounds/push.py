"""Whether a problem drives u past a level.

If u equals c around a point, then M u_t = s(c) − div f(c) there; a wall adds its inflow to the flux
that runs into it, and so does a jump in f. Where none of these points outward, c is a bound.
"""

from typing import Any

import numpy as np
import ufl

from ..pointwise.dependencies import depends_on, inputs, is_linear, is_zero, substitute
from ..pointwise.sampler import Map, over_points
from ..problem.conditions import Dirichlet, Robin
from ..space.discretisation import Discretisation
from ..space.materials import may_jump


class Push:
    """The rate at which a constant state gains mass, leaving out Dirichlet walls.

    Parameters
    ----------
    ambients
        Whether to count Robin walls even without a flux. They cannot push past their ambient.
    """

    def __init__(self, space: Discretisation, ambients: bool) -> None:
        problem, fluxes = space.problem, space.fluxes
        self._cells = cells = problem.cells
        self._rule, flux, n = space.method.rule, fluxes.flux, fluxes.n
        parts = [(problem.source - ufl.div(problem.flux), cells.volumes())]
        parts.append((ufl.dot(flux, n), problem.closed_walls))
        if may_jump(problem.flux, cells, problem.u):
            parts.append((ufl.jump(flux, n) / 2, cells.facets()))
        for condition, walls in zip(problem.bcs, problem.walls, strict=True):
            idle = isinstance(condition, Robin) and is_zero(flux) and not ambients
            if not idle and not isinstance(condition, Dirichlet):
                parts.append((fluxes.inflow(condition, clip=False) + ufl.dot(flux, n), walls))
        parts = [(ufl.algorithms.expand_derivatives(rate), sites) for rate, sites in parts]
        parts = [(rate, sites) for rate, sites in parts if not is_zero(rate)]
        self.inputs = inputs(*[rate for rate, _ in parts], besides=(problem.u, problem.t))
        self.changes_in_time = any(depends_on(rate, problem.t) for rate, _ in parts)
        self._zero_holds = all(
            is_linear(rate, problem.u) and is_zero(substitute(rate, problem.u, ufl.zero()))
            for rate, _ in parts
        )
        self._flux = None if is_zero(flux) else problem.sampler([problem.flux], np.array([0.5]))
        self._parts = [
            (problem.sampler([rate, Map.MEASURE], self._rule.points, sites.on_face), sites)
            for rate, sites in parts
        ]

    def __call__(self, level: float, sign: int, times: Any) -> tuple[bool, np.ndarray | None]:
        """Collective. Whether u is driven up (sign 1) or down (−1) from `level` at any point.

        If so, also the rate at which each owned cell's mass is, at the worst of `times`.
        """
        cells, times = self._cells, np.atleast_1d(times)
        if not self._parts or (level == 0 and self._zero_holds):
            return False, None
        flux = 0.0
        if self._flux:
            chunks = self._flux.chunks(self._flux.enough(cells.volumes()), level, times)
            flux = cells.max([np.fmax.reduce(abs(f), None, initial=0) for _, (f,) in chunks])
        driven, rates = False, np.zeros(cells.count)
        for sampler, sites in self._parts:
            weights = self._rule.grid_weights(cells.dim - sites.on_face)
            (top, total), size = np.empty((2, len(sites))), [0.0]
            for rows, (rate, measure) in sampler.chunks(sites, level, times):
                rate *= sign
                # A flux that is divergence-free or tangential is so only to its solver's tolerance.
                volume = 1 if sites.on_face else over_points(np.minimum, measure[0])
                slack = 1e-10 * flux / volume ** (1 / cells.dim)
                top[rows] = over_points(np.maximum, rate.max(axis=0)) - slack
                size.append(abs(rate).max(initial=0))
                total[rows] = ((rate * measure) @ weights).max(axis=0)
            driven |= cells.max(top) > 1e-13 * cells.max(size)
            rates += np.bincount(sites.cells[0], total, cells.count)
        return driven, np.maximum(rates, 0) if driven else None
