"""Kirchhoff's potential K(u) = ∫ a du of one factor a of the diffusivity.

Quadrature points can miss the range of u in which a is not zero, and a front then stands still.
Differences of K between nodes cannot.
"""

import firedrake as fd
import numpy as np
import ufl
from numpy.lib.stride_tricks import sliding_window_view

from .._types import Constant, Expr, Function
from ..element.quadrature import gauss
from ..mesh.cells import Sites
from ..pointwise.dependencies import Changes, Watch, depends_on, inputs, substitute
from ..pointwise.sampler import Sampler
from ..pointwise.separation import is_placed
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from .switches import sharp_switches, smooth_switches

#: The rule on each panel. It is exact for a polynomial a up to degree 7.
_RULE = gauss(4)
#: A panel's error against its own integral. It is far below the error of any mesh.
_TOLERANCE = 1e-6
#: Its error against the integral over the whole range, where that allows more.
_FLOOR = 1e-9
#: Each panel costs two selections for each node, so beyond this the tolerance gives way.
_MOST_PANELS = 32
#: The range of u is first looked at in this many equal parts.
_PARTS = 512
#: Halving the parts stops at this many, which only rounding noise in a needs.
_MOST_PARTS = 8192
#: The paper's flux holds while, in any interval of u, a changes by less than `_STEEPEST` of its
#: largest value there over one of `_STRIDES` equal parts. That admits powers up to u⁸.
_STEEPEST = 0.45
_STRIDES = 16
#: The two sides of a switch are looked at this part of the range away from it.
_BESIDE = 1e-9
#: A smaller jump than this part of the largest value does the paper's flux no harm.
_LEAST_JUMP = 1e-3
#: Within this part of its largest value, a counts as level: the step has a wider margin than that.
_LEVEL = 0.01
#: Where a varies in space, so many cells stand for all.
_SAMPLE_CELLS = 8
#: They are told apart by the mean of a at so many values of u. Switches are counted besides.
_SAMPLE_LEVELS = 9
#: A peak's width is found among so many distances, each twice the last, from `_BESIDE` to 1.
_DISTANCES = 31
#: The penalty takes a factor to be at least this part of its largest mean. Where it is less, it
#: passes too little to matter.
_LEAST_MEAN = 0.1


def integral(factor: Expr, u: Function, t: Constant, edges: list[Expr], upper: Expr) -> Expr:
    """∫ factor du from the first of the increasing `edges` to `upper`, as UFL.

    It takes one Gauss rule between each two edges or switches. All but the last are free of
    `upper`, so a kernel works them out once.
    """

    def over(low: Expr, high: Expr) -> Expr:
        values = (substitute(factor, u, low + float(x) * (high - low)) for x in _RULE.points)
        return (high - low) * sum(float(w) * a for w, a in zip(_RULE.weights, values, strict=True))

    starts = edges[:-1]
    # The edges are the same everywhere and throughout a step, so they miss features that move.
    for switch in sharp_switches(factor, u) + smooth_switches(factor, u, moving_with=t):
        rest = ufl.min_value(ufl.max_value(switch, edges[0]), edges[-1])
        # One pass of an insertion sort.
        for k in range(1, len(starts)):
            starts[k], rest = ufl.min_value(starts[k], rest), ufl.max_value(starts[k], rest)
        starts.append(rest)
    start = starts[0]
    before = total = ufl.zero()
    for last, edge in zip(starts, starts[1:], strict=False):
        total += over(last, edge)
        start = ufl.conditional(upper >= edge, edge, start)
        before = ufl.conditional(upper >= edge, total, before)
    return before + over(start, upper)


def antiderivative(factor: Expr, u: Function, t: Constant, edges: list[Expr]) -> Expr:
    """K(u) as UFL. Beyond the `edges` it goes on straight, so it rises for every u."""
    low = edges[0]
    high = edges[-1]
    inside = ufl.min_value(ufl.max_value(u, low), high)
    # A switch may lie exactly on an end.
    margin = _BESIDE * (high - low)
    below, above = (substitute(factor, u, end) for end in (low + margin, high - margin))
    slope = ufl.conditional(u < low, below, above)
    return integral(factor, u, t, edges, inside) + slope * (u - inside)


def _is_steep(values: np.ndarray) -> bool:
    """Whether values [equally spaced state, cell] are too steep in some interval.

    A front meets only the states on its two sides, however large a is at others.
    """
    while len(values) > _STRIDES:
        windows = sliding_window_view(values, _STRIDES + 1, axis=0)
        if (abs(np.diff(windows)).max(axis=-1) > _STEEPEST * windows.max(axis=-1)).any():
            return True
        values = values[::2]
    return False


class Potential:
    """Finds out whether a factor needs its potential, and the panels on which to integrate it.

    Attributes
    ----------
    needed : bool
        Whether, in the last range of u, it jumps, vanishes over an interval or is too steep.
    jumps : array
        The values of u at which it jumps.
    peak : float
        The middle of an interval of u over which it stays at its largest value.
    peak_width : float
        The width of that interval.
    edges : list of Constant
        The ends of the panels.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, factor: Expr) -> None:
        u = problem.u
        t = problem.t
        self._problem = problem
        self._cells = problem.cells
        self._factor = factor
        self._values = problem.sampler([factor], problem.cells.element.centre)
        self._sharp = problem.sampler(sharp_switches(factor, u), problem.cells.element.centre)
        self._smooth = problem.sampler(smooth_switches(factor, u), problem.cells.element.centre)
        self._integrals: Sampler | None = None
        self._now = fd.Constant(0.0)
        self._least_mean = fd.Constant(0.0)
        self._timed = depends_on(factor, t)
        self._watch = Watch(inputs(factor, besides=(u, t)), self._cells.comm)
        self._valid_range = Limits()
        self._fitted = False
        self.needed = False
        self.jumps = np.empty(0)
        self.peak = 0.0
        self.peak_width = np.inf
        self.edges = [fd.Constant(0.0), fd.Constant(0.0)]

    def for_penalty(self) -> Expr:
        """The factor, or its mean over the range of u if it varies in space.

        At one value of u, a threshold that varies in space cuts through cells, and no useful
        penalty would hold there. But the flux sees K, which is continuous across that cut.
        """
        u = self._problem.u
        t = self._problem.t
        edges = self.edges
        if not is_placed(self._factor, u):
            return self._factor
        width = ufl.conditional(edges[-1] > edges[0], edges[-1] - edges[0], 1)
        mean = integral(self._factor, u, t, edges, edges[-1]) / width
        return ufl.max_value(mean, self._least_mean)

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        """Collective. From each rank's [..., site, point] to all ranks' [..., site]."""
        return np.concatenate(self._cells.comm.allgather(values[..., 0]), axis=-1)

    def _sample_cells(self) -> Sites:
        """Collective. A few cells that span the ways in which the factor depends on u."""
        cells = self._cells
        valid_range = self._valid_range
        time = float(self._now)
        volumes = cells.volumes()
        if self._values.uniform:
            return volumes[:1]
        (values,) = self._values(volumes, np.linspace(*valid_range, _SAMPLE_LEVELS), time)
        marks = np.where(np.isfinite(values), values, 0)[..., 0].mean(axis=0)
        marks /= cells.max(abs(marks)) or 1.0
        for switch in self._sharp(volumes, 0.0, time) + self._smooth(volumes, 0.0, time):
            within = np.nan_to_num(switch[:, 0]).clip(*valid_range)
            marks += (within - valid_range.low) / valid_range.width
        chosen = []
        for target in np.linspace(cells.min(marks), cells.max(marks), _SAMPLE_CELLS):
            misses = abs(marks - target)
            chosen += np.flatnonzero(misses == cells.min(misses))[:1].tolist()
        return volumes[np.unique(np.array(chosen, dtype=int))]

    def _at(self, levels: np.ndarray) -> np.ndarray:
        """Collective. |a| as an array [state, sample cell], with NaN where it is undefined."""
        values = abs(self._gathered(self._values(self._sites, levels, float(self._now))[0]))
        return np.where(np.isfinite(values), values, np.nan)

    def _located(self, switches: Sampler) -> np.ndarray:
        """Collective. The switches of the sample cells that lie in the range of u."""
        parts = switches(self._sites, 0.0, float(self._now))
        found = np.unique([self._gathered(part) for part in parts])
        return found[(found >= self._valid_range.low) & (found <= self._valid_range.high)]

    def examine(self, valid_range: Limits, time: float) -> None:
        """Collective. Set `needed` and `jumps`."""
        moved = self._timed and time != float(self._now)
        if not (self._watch.changes() or moved or valid_range != self._valid_range):
            return
        self._watch.accept()
        self._now.assign(time)
        self._valid_range = valid_range
        self._fitted = self.needed = False
        self.jumps = np.empty(0)
        self._points = np.empty(0)
        if not valid_range.width > 0:
            return
        self._sites = self._sample_cells()
        even = np.linspace(*valid_range, _PARTS + 1)
        switches = self._located(self._sharp)
        beside = np.array([-1, 1]) * _BESIDE * valid_range.width
        sides = np.add.outer(beside, switches).clip(*valid_range)
        points = np.unique([*even, *sides.flat, *self._located(self._smooth)])
        values = self._at(points)
        # The range of u has slack, in which the factor may be undefined.
        defined = ~np.isnan(values).any(axis=1)
        self._points = points[defined]
        self._heights = values[defined]
        largest = self._heights.max(axis=0, initial=0)

        before, after = values[np.searchsorted(points, sides)]
        self.jumps = switches[(abs(after - before) > _LEAST_JUMP * largest).any(axis=1)]
        on_grid = values[np.searchsorted(points, even)]
        vanishes = (on_grid[1:] + on_grid[:-1] == 0) & (largest > 0)
        # The equally spaced states may all miss a narrow peak.
        between = np.fmax.reduce(on_grid) < (1 - _STEEPEST) * largest
        self.needed = bool(len(self.jumps) or vanishes.any() or between.any() or _is_steep(on_grid))

    def fit(self) -> Changes:
        """Collective. Set `peak`, `peak_width` and `edges` after `examine`; return what changed.

        If there are more edges than before, they are a new list.
        """
        if self._fitted:
            return Changes()
        self._fitted = True
        edges = list(self._valid_range)
        self.peak = self._valid_range.low
        self.peak_width = np.inf
        if len(self._points) > 1:
            self._find_peak()
            edges = self._panels()
        if len(edges) > len(self.edges):
            # Doubling keeps the number of kernels small.
            self.edges = [fd.Constant(0.0) for _ in range(1 + 2 ** (len(edges) - 2).bit_length())]
        for k, constant in enumerate(self.edges):
            constant.assign(edges[min(k, len(edges) - 1)])
        return Changes(self.edges)

    def _find_peak(self) -> None:
        """Collective. Go to where a is largest, and then see how far it stays so on each side."""
        valid_range = self._valid_range
        largest = self._heights.max(axis=0)
        scale = np.where(largest > 0, largest, 1)
        heights = (self._heights / scale).sum(axis=1)
        # The value exactly on a jump holds over no interval.
        heights[np.isin(self._points, self.jumps)] = 0
        highest = np.flatnonzero(heights == heights.max())
        best = highest[len(highest) // 2]
        distances = valid_range.width * np.geomspace(_BESIDE, 1, _DISTANCES)
        near = self._points[best] + np.outer([-1, 1], distances)
        level = (self._at(near) / scale).sum(axis=-1) >= (1 - _LEVEL) * heights[best]
        level &= (near >= valid_range.low) & (near <= valid_range.high)
        below, above = np.append(0, distances)[level.cumprod(axis=1).sum(axis=1)]
        self.peak = float(self._points[best] + (above - below) / 2)
        self.peak_width = float(max(above + below, distances[0]))

    def _between(self, low: np.ndarray | float, high: np.ndarray) -> np.ndarray:
        """Collective. What one panel makes of the integral, as an array [case, sample cell]."""
        if self._integrals is None:
            u = self._problem.u
            start = fd.Constant(0.0)
            factor = substitute(self._factor, self._problem.t, self._now)
            whole = integral(factor, u, self._now, [start, u], u)
            # A sampler varies the unknown and the time, so these stand for the panel's two ends.
            self._integrals = Sampler(
                self._cells, [whole], self._cells.element.centre, unknown=u, time=start
            )
        parts = self._gathered(self._integrals(self._sites, high, low)[0])
        # In units of the range, so that tolerances do not underflow.
        return np.nan_to_num(parts) / self._valid_range.width

    def _exact_parts(self) -> np.ndarray:
        """Collective. The ends of parts that are halved until each is integrated exactly."""
        points = self._points
        for _ in range(np.finfo(float).nmant):
            low = points[:-1]
            high = points[1:]
            middle = (low + high) / 2
            parts = self._between(low, high)
            errors = abs(self._between(low, middle) + self._between(middle, high) - parts)
            rough = (errors > _FLOOR / _PARTS * abs(parts).sum(axis=0)).any(axis=1)
            if not rough.any() or len(points) > _MOST_PARTS:
                break
            points = np.union1d(points, middle[rough])
        return points

    def _panels(self) -> list[float]:
        """Collective. Join the exact parts into as few panels as will do, and give their ends."""
        points = self._exact_parts()
        parts = self._between(points[:-1], points[1:])
        means = abs(parts).sum(axis=0)
        self._least_mean.assign(_LEAST_MEAN * means.max())
        slack = 1.0
        ends = [0]
        while ends[-1] < len(parts):
            first = ends[-1]
            exact = parts[first:].cumsum(axis=0)
            errors = abs(self._between(points[first], points[first + 1 :]) - exact)
            good = (errors <= slack * (_TOLERANCE * abs(exact) + _FLOOR * means)).all(axis=1)
            ends.append(first + max(int(good.cumprod().sum()), 1))
            if len(ends) > _MOST_PANELS + 1:
                slack *= 10
                ends = [0]
        return points[ends].tolist()
