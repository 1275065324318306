"""Whether a problem drives u past a level.

If u equals c around a point, then M u_t = s(c) − div f(c) there; a wall adds its inflow to the flux
that runs into it, and so does a jump in f; a storage law takes its ∂b/∂t at fixed u off.
Where none of these points outward, c is a bound.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from .._types import Expr
from ..mesh.cells import Cells, Sites
from ..pointwise.dependencies import (
    Changes,
    depends_on,
    derivative,
    inputs,
    is_linear,
    is_zero,
    substitute,
    time_derivative,
)
from ..pointwise.sampler import Map, Sampler, over_points
from ..problem.companions import Corner
from ..problem.conditions import Dirichlet, Robin
from ..space.discretisation import Discretisation
from ..space.materials import normal_part_may_jump
from ..space.subgrid import Subgrid

#: A computed flux is divergence-free, or tangential, only to this part of its size.
_SOLVER_ERROR = 1e-10
#: Rounding the vertices turns a facet by up to this many of their last places over a cell's width.
_LAST_PLACES = 16
#: A rate below this part of the largest one is rounding.
_ROUNDING = 1e-13
#: A term remembers so many looks at it, which is enough for both bounds.
_REMEMBERED = 8


class Strongest(NamedTuple):
    """The strongest outward push on a level. Rates in cells count times the cell's width.

    Attributes
    ----------
    excess
        By how much it exceeds what rounding explains. It is NaN if some rate is not defined.
    distance
        How much further out the level would have to be for it to vanish, by Newton's method.
        It is infinite if the push does not weaken.
    tolerance
        What rounding explains in the flux.
    """

    excess: float
    distance: float
    tolerance: float

    @property
    def drives(self) -> bool:
        return self.excess > 0


class _Samplers(NamedTuple):
    """Each gives a rate, and with it its derivative in u, the measure or its negative."""

    with_slope: Sampler
    with_measure: Sampler
    both_ways: Sampler


class _Term:
    """One of the rates, on its cells or faces.

    Parameters
    ----------
    datum
        The source or the inflow in it. If that has narrow features, cell means show the push.
    """

    def __init__(
        self, space: Discretisation, rate: Expr, sites: Sites, datum: Subgrid | None = None
    ) -> None:
        self._space = space
        self.rate = ufl.algorithms.expand_derivatives(rate)
        self.sites = sites
        #: The same with each facet once, since the rate is the same from both sides.
        self.distinct = space.problem.cells.facets(once=True) if len(sites.cells) == 2 else sites
        self._datum = datum
        self._means: Subgrid | None = None
        self._samplers: dict[tuple[bool, ...] | None, _Samplers] = {}
        self._inputs = inputs(self.rate)
        self.changes_in_time = depends_on(self.rate, space.problem.t)
        #: What `Push` has found for the rate as it now is, if that is free of t.
        self.known: dict[tuple[object, ...], tuple[tuple[float, float], float, bool]] = {}

    def follow(self, changes: Changes, time: float) -> None:
        """Collective. Bring the means of narrow features up to date."""
        if self.changes_in_time or self._means or changes.touch(self._inputs):
            self.known.clear()
        if self._means is None and self._datum and any(self._datum.active):
            self._means = Subgrid(self._space.problem, None, self.rate, self.sites, means_only=True)
        if self._means:
            self._means.follow(changes, time)
            self._means.at_time(time)

    def samplers(self) -> list[_Samplers]:
        """Those of the rate as it is given, and then any of its means over narrow features."""
        found = [self._samplers_of(self.rate, None)]
        if self._means:
            found.append(self._samplers_of(self._means.expression, tuple(self._means.active)))
        return found

    def _samplers_of(self, rate: Expr, key: tuple[bool, ...] | None) -> _Samplers:
        if key not in self._samplers:
            problem = self._space.problem
            rule = self._space.rule
            on_face = self.sites.on_face
            self._samplers[key] = _Samplers(
                problem.sampler([rate, derivative(rate, problem.u)], rule, on_face),
                problem.sampler([rate, Map.MEASURE], rule, on_face),
                problem.sampler([rate], rule, on_face, lambda value: [-value, value]),
            )
        return self._samplers[key]


def _divergence(flux: Expr, cells: Cells) -> Expr:
    """On a surface, UFL's own would also differentiate a formula in x away from it."""
    if not cells.is_surface or is_zero(flux):
        return ufl.div(flux)
    return ufl.inner(ufl.Jacobian(cells.mesh) * ufl.JacobianInverse(cells.mesh), ufl.grad(flux))


class Push:
    """The rate at which a constant state gains mass, leaving out Dirichlet walls.

    Parameters
    ----------
    ambients
        Whether to count Robin walls even without a flux. They cannot push past their ambient.

    Attributes
    ----------
    linear : bool
        Whether every rate is a + b u.
    """

    def __init__(self, space: Discretisation, ambients: bool) -> None:
        problem = space.problem
        fluxes = space.fluxes
        self._cells = cells = problem.cells
        self._rule = space.rule
        self._companions = problem.companions
        u = problem.u
        flux = fluxes.flux
        n = fluxes.n
        source, *on_walls = space.data
        in_cells = problem.source - _divergence(problem.flux, cells)
        in_cells = in_cells - time_derivative(problem.stored, problem.t)
        terms = [
            _Term(space, in_cells, cells.volumes(), source),
            _Term(space, ufl.dot(flux, n), problem.closed_walls),
        ]
        if not is_zero(flux) and normal_part_may_jump(problem.flux, cells, u):
            terms.append(_Term(space, ufl.jump(flux, n) / 2, cells.facets()))
        for condition, walls, datum in zip(problem.bcs, problem.walls, on_walls, strict=True):
            idle = isinstance(condition, Robin) and is_zero(flux) and not ambients
            if not idle and not isinstance(condition, Dirichlet):
                rate = fluxes.inflow(condition, clip=False) + ufl.dot(flux, n)
                terms.append(_Term(space, rate, walls, datum))
        if depends_on(problem.flux, *problem.companions.functions):
            # The gradient of another species may make the flux converge or diverge, at any rate.
            least_width = cells.min(fluxes.width.get())
            for sign in (-1, 1):
                rate = sign * sum(map(abs, problem.flux)) / float(least_width)
                terms.append(_Term(space, rate, cells.volumes()))
        self._terms = [term for term in terms if not is_zero(term.rate)]
        rates = [term.rate for term in self._terms]
        self.inputs = inputs(*rates, besides=(u, problem.t))
        self.changes_in_time = any(depends_on(rate, problem.t) for rate in rates)
        self.linear = all(is_linear(rate, u) for rate in rates)
        self._zero_holds = self.linear and all(
            is_zero(substitute(rate, u, ufl.zero())) for rate in rates
        )
        centre = cells.element.centre
        self._flux = None
        if not is_zero(flux):
            self._flux = problem.sampler([problem.flux], centre, then=lambda f: [abs(f)])
        self._widths = fluxes.width.get().min(axis=1)
        last_place = np.spacing(cells.max(abs(cells.mesh.coordinates.dat.data_ro)))
        self._flux_error = _SOLVER_ERROR + _LAST_PLACES * last_place / self._widths
        self._scales: dict[_Term, tuple[np.ndarray, np.ndarray]] = {}
        self._changes = Changes()

    def notice(self, changes: Changes) -> None:
        self._changes |= Changes(item for item in self.inputs if changes.touch([item]))

    def _follow(self, times: np.ndarray) -> None:
        for term in self._terms:
            term.follow(self._changes, times[-1])
        self._changes = Changes()

    def _largest_flux(self, level: float, times: np.ndarray) -> float:
        if not self._flux:
            return 0.0
        (sizes,) = self._flux.largest(self._flux.enough(self._cells.volumes()), level, times)
        return max(self._cells.max(sizes), 0.0)

    def strongest(self, level: float, sign: int, times: ArrayLike) -> Strongest:
        """Collective. The push up (sign 1) or down (−1) from `level`, at the worst of `times`."""
        found = [self._strongest(level, sign, times, corner) for corner in self._corners()]
        return max(found, key=lambda one: (one.drives, np.isnan(one.excess), one.excess))

    def _corners(self) -> Iterator[Corner]:
        """Collective. Go through the values that other species may take."""
        return self._companions.corners(self.inputs)

    @np.errstate(all="ignore")
    def _strongest(self, level: float, sign: int, times: ArrayLike, corner: Corner) -> Strongest:
        cells = self._cells
        times = np.atleast_1d(times)
        self._follow(times)
        if not self._terms or (level == 0 and self._zero_holds):
            return Strongest(0.0, 0.0, 0.0)
        flux = self._largest_flux(level, times)
        # Pairs of an excess and a distance, as in `Strongest`.
        found = [(0.0, 0.0)]
        undefined = False
        for term in self._terms:
            for samplers in term.samplers():
                key = id(samplers), level, sign, flux, corner
                if key not in term.known:
                    if len(term.known) >= _REMEMBERED:
                        term.known.clear()
                    term.known[key] = self._worst(samplers, term, level, sign, times, flux)
                worst, size, has_nan = term.known[key]
                undefined |= has_nan
                rounding = _ROUNDING * min(cells.max(size), np.finfo(float).max)
                found.append((worst[0] - rounding, worst[1]))
        excess, distance = max(cells.comm.allgather(max(found)))
        if excess <= 0 and cells.any(undefined):
            excess = np.nan
        return Strongest(excess, distance, flux * cells.max(self._flux_error))

    def _worst(
        self,
        samplers: _Samplers,
        term: _Term,
        level: float,
        sign: int,
        times: np.ndarray,
        flux: float,
    ) -> tuple[tuple[float, float], float, bool]:
        """Collective. On this rank: an excess and a distance, the largest push, and any NaN."""
        cells = self._cells
        sites = samplers.both_ways.enough(term.distinct)
        if term not in self._scales:
            self._scales[term] = self._scales_of(term.distinct)
        widths, errors = (scale[: len(sites)] for scale in self._scales[term])
        # A first pass finds the site, and only there are the points told apart.
        ways = samplers.both_ways.largest(sites, level, times)
        ways = [functools.reduce(np.maximum, way) * widths for way in ways]
        excess = ways[sign > 0] - flux * errors
        # If there is a NaN, this finds it.
        chosen = np.array([excess.argmax()] if len(sites) else [], dtype=int)
        undefined = bool(np.isnan(excess[chosen]).any())
        if undefined:
            doubtful = np.isnan(excess)
            chosen = np.append(
                np.flatnonzero(doubtful), np.where(doubtful, -np.inf, excess).argmax()
            )
        size = max(np.fmax.reduce(way, initial=0) for way in ways)
        worst = (-np.inf, 0.0)
        if not cells.any(undefined or (excess[chosen] > 0).any()):
            return worst, size, undefined
        for rows, (rate, slope) in samplers.with_slope.chunks(sites[chosen], level, times):
            if not rate.size:
                continue
            push = sign * rate * widths[chosen[rows], None]
            push[np.isnan(push)] = 0
            size = max(size, abs(push).max())
            push -= flux * errors[chosen[rows], None]
            at = np.unravel_index(push.argmax(), push.shape)
            distance = sign * rate[at] / -slope[at] if -np.inf < slope[at] < 0 else np.inf
            worst = max(worst, (float(push[at]), float(distance)))
        return worst, size, undefined

    def _scales_of(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """For each site, what its rate is multiplied by, and the least error of its owned cells."""
        errors = np.append(self._flux_error, np.inf).take(sites.cells, mode="clip").min(axis=0)
        return np.ones(len(sites)) if sites.on_face else self._widths[sites.cells[0]], errors

    def rates(self, level: float, sign: int, times: ArrayLike) -> np.ndarray | None:
        """Collective. How fast each owned cell's mass is driven out; None if no point's u is."""
        if not self.strongest(level, sign, times).drives:
            return None
        return np.max([self._rates(level, sign, times) for _ in self._corners()], axis=0)

    def _rates(self, level: float, sign: int, times: ArrayLike) -> np.ndarray:
        cells = self._cells
        rates = np.zeros(cells.count)
        for term in self._terms:
            sampler = term.samplers()[-1].with_measure
            weights = self._rule.weights(term.sites.on_face)
            totals = [
                over_points(np.add, sign * rate * measure * weights).max(axis=0)
                for _, (rate, measure) in sampler.chunks(term.sites, level, np.atleast_1d(times))
            ]
            rates += np.bincount(term.sites.cells[0], np.concatenate(totals), cells.count)
        return np.maximum(rates, 0)
