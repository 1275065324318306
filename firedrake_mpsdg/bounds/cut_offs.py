"""Sources and inflows that a condition on u switches off at a bound.

A sink that acts where u > 0 takes no more than there is. A whole stage of it does take more, and
that mass goes back to the sink: it was never there to be taken from the neighbours.
"""

import math

import firedrake as fd
import numpy as np
import ufl

from ..pointwise.dependencies import Changes, depends_on, inputs, nodes, substitute
from ..pointwise.sampler import Map
from ..problem.conditions import Dirichlet, Outflow
from ..problem.limits import Limits
from ..space.discretisation import Discretisation

#: A switch within this part of u's range from a bound, as in `u > 1e-9`, counts as one on it.
_NEAR = 1e-3

#: A bound's sign, and the mass [owned cell, account] by which a step may overshoot it.
Refund = tuple[int, np.ndarray]


class CutOffs:
    """Finds the mass that such terms may be given back. It is false if the problem has none."""

    def __init__(self, space: Discretisation) -> None:
        problem = space.problem
        u = problem.u
        self._cells = problem.cells
        self._rule = space.rule
        self._companions = problem.companions
        self._accounts = problem.accounts
        self._inside = fd.Constant(0.0)
        gains = [(problem.source, self._cells.volumes())]
        for wall, sites in zip(problem.bcs, problem.walls, strict=True):
            if not isinstance(wall, (Dirichlet, Outflow)):
                gains.append((space.fluxes.inflow(wall, clip=False), sites))
        self._jumps = []
        for gain, sites in gains:
            tests = {
                test: substitute(test, u, self._inside)
                for test in nodes(gain)
                if isinstance(test, ufl.classes.Condition) and depends_on(test, u)
            }
            if tests:
                parts = [ufl.replace(gain, tests) - gain, Map.MEASURE]
                sampler = problem.sampler(parts, self._rule, sites.on_face)
                self._jumps.append((gain, sampler, sites))
        switched = [gain for gain, _, _ in self._jumps]
        self._inputs = inputs(*switched, besides=(u, problem.t))
        self._timed = any(depends_on(gain, problem.t) for gain in switched)
        self._valid_for: tuple[object, ...] | None = None
        self._rates: list[Refund] = []

    def __bool__(self) -> bool:
        return bool(self._jumps)

    def notice(self, changes: Changes) -> None:
        if changes.touch(self._inputs):
            self._valid_for = None

    def refunds(self, bounds: Limits, span: float, t: float, dt: float) -> list[Refund]:
        """Collective. The refund at each bound, for a step from `t` in which u varies by `span`."""
        # A power of two seldom changes, so the rates are seldom worked out anew.
        reach = _NEAR * 2.0 ** math.frexp(span)[1]
        key = bounds, reach, (t, dt) if self._timed else None
        if key != self._valid_for:
            self._valid_for = key
            self._rates = [
                (sign, self._rate(bound, sign, reach, [t, t + dt]))
                for bound, sign in zip(bounds, (-1, 1), strict=True)
                if math.isfinite(bound)
            ]
        return [(sign, dt * rate) for sign, rate in self._rates]

    def _rate(self, bound: float, sign: int, reach: float, times: list[float]) -> np.ndarray:
        """Collective. The outward gain [owned cell, account] that is switched off at `bound`."""
        corners = self._companions.corners(self._inputs)
        return np.max([self._rate_here(bound, sign, reach, times) for _ in corners], axis=0)

    def _rate_here(self, bound: float, sign: int, reach: float, times: list[float]) -> np.ndarray:
        cells = self._cells
        self._inside.assign(bound - sign * reach)
        rate = np.zeros((cells.count, len(self._accounts)))
        for _, sampler, sites in self._jumps:
            jump, measure = sampler(sites, bound, times)
            outward = np.where(np.isfinite(jump), sign * jump, 0).clip(0) * measure
            totals = (outward @ self._rule.weights(sites.on_face)).max(axis=0)
            np.add.at(rate, (sites.cells[0], self._accounts.of(sites)), totals)
        return rate
