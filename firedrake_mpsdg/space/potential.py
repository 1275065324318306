"""Kirchhoff's potential K(u) = ∫ a du of one factor a of the diffusivity.

Quadrature points can miss the range of u in which a is not zero, and a front then stands still.
Differences of K between nodes cannot.
"""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ..mesh.cells import Sites
from ..method.quadrature import gauss
from ..pointwise.dependencies import depends_on, derivative, is_linear, nodes, substitute
from ..pointwise.sampler import Sampler
from ..pointwise.separation import is_placed
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem

#: The rule on each panel. It is exact for a polynomial a up to degree 7.
_RULE = gauss(4)
#: A panel's error, against its own integral and against that of the whole range.
_TOLERANCE, _FLOOR = 1e-6, 1e-9
#: Each panel costs two selections for each node, so beyond this the tolerance gives way.
_MOST_PANELS = 32
#: The range of u is first looked at in this many equal parts.
_PARTS = 256
#: The paper's flux holds while a changes by less than this part of its largest value over a
#: sixteenth of the range. That admits powers up to u⁸, which the tests check.
_STEEPEST = 0.45
#: The two sides of a switch are looked at this part of the range away from it.
_BESIDE = 1e-9
#: A smaller jump than this part of the largest value does the paper's flux no harm.
_LEAST_JUMP = 1e-3
#: Where a varies in space, so many cells stand for all.
_SAMPLE_CELLS = 8
#: A smooth step, tanh or erf, is cut where its argument has these values.
_ACROSS_STEP = (-8, -4, -2, -1, 0, 1, 2, 4, 8)
_COMPARING = classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue


def _switches(factor: Any, u: Any) -> Iterator[Any]:
    """Expressions for the values of u at which `factor` may jump or bend sharply."""
    for node in nodes(factor):
        gaps, operands = [], node.ufl_operands
        if isinstance(node, _COMPARING):
            gaps = [operands[0] - operands[1]]
        elif isinstance(node, classes.Abs):
            gaps = [operands[0]]
        elif isinstance(node, (classes.Tanh, classes.Erf)) and is_placed(node, u):
            gaps = [operands[0] - level for level in _ACROSS_STEP]
        for gap in gaps:
            if depends_on(gap, u) and not gap.ufl_free_indices and is_linear(gap, u):
                slope = derivative(gap, u)
                yield -substitute(gap, u, ufl.zero()) / ufl.conditional(ufl.eq(slope, 0), 1, slope)


def integral(factor: Any, u: Any, edges: list[Any], upper: Any) -> Any:
    """∫ factor du from the first of the increasing `edges` to `upper`, as UFL.

    It takes one Gauss rule between each two edges or switches. All but the last are free of
    `upper`, so a kernel works them out once.
    """

    def over(low: Any, high: Any) -> Any:
        values = (substitute(factor, u, low + float(x) * (high - low)) for x in _RULE.points)
        return (high - low) * sum(float(w) * a for w, a in zip(_RULE.weights, values, strict=True))

    starts = edges[:-1]
    for switch in dict.fromkeys(_switches(factor, u)):
        rest = ufl.min_value(ufl.max_value(switch, edges[0]), edges[-1])
        for k in range(1, len(starts)):
            starts[k], rest = ufl.min_value(starts[k], rest), ufl.max_value(starts[k], rest)
        starts.append(rest)
    start, before, total = starts[0], ufl.zero(), ufl.zero()
    for last, edge in zip(starts, starts[1:], strict=False):
        total += over(last, edge)
        start = ufl.conditional(upper >= edge, edge, start)
        before = ufl.conditional(upper >= edge, total, before)
    return before + over(start, upper)


class Potential:
    """Finds out whether a factor needs its potential, and the panels on which to integrate it.

    Attributes
    ----------
    needed : bool
        Whether, in the last range of u, it jumps, vanishes over an interval or is too steep.
    peak : float
        The u at which it was largest.
    edges : list of Constant
        The ends of the panels.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, factor: Any) -> None:
        self._cells, self._u, self._factor = problem.cells, problem.u, factor
        self._now, self._t = fd.Constant(0.0), problem.t
        centre = np.array([0.5])
        self._values = problem.sampler([factor], centre)
        self._switches = problem.sampler(list(_switches(factor, problem.u)), centre)
        self._integrals: Sampler | None = None
        self.needed, self.peak = False, 0.0
        self.edges = [fd.Constant(0.0), fd.Constant(0.0)]

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        """Collective. From each rank's [..., site, point] to all ranks' [..., site]."""
        return np.concatenate(self._cells.comm.allgather(values[..., 0]), axis=-1)

    def _sample_cells(self, states: Limits, time: float) -> Sites:
        """Collective. A few cells that span the ways in which the factor depends on u."""
        cells, volumes = self._cells, self._cells.volumes()
        if self._values.uniform:
            return volumes[:1]
        (values,) = self._values(volumes, np.linspace(*states, 9), time)
        marks = np.where(np.isfinite(values), values, 0)[..., 0].mean(axis=0)
        marks /= cells.max(abs(marks)) or 1.0
        for switch in self._switches(volumes, 0.0, time):
            marks += (np.nan_to_num(switch[:, 0]).clip(*states) - states.low) / states.width
        chosen = []
        for target in np.linspace(cells.min(marks), cells.max(marks), _SAMPLE_CELLS):
            misses = abs(marks - target)
            chosen += np.flatnonzero(misses == cells.min(misses))[:1].tolist()
        return volumes[np.unique(np.array(chosen, dtype=int))]

    def examine(self, states: Limits, time: float) -> None:
        """Collective. Set `needed` and `peak`."""
        self.needed, self.peak = False, states.low
        self._points = np.array(states)
        if not states.width > 0:
            return
        self._sites = sites = self._sample_cells(states, time)
        even = np.linspace(*states, _PARTS + 1)
        switches = [self._gathered(part) for part in self._switches(sites, 0.0, time)]
        beside = np.add.outer(np.ravel(switches), np.array([-1, 1]) * _BESIDE * states.width)
        points = np.union1d(even, beside[np.isfinite(beside)].clip(*states))
        points = np.union1d(points, (points[1:] + points[:-1]) / 2)
        values = abs(self._gathered(self._values(sites, points, time)[0]))
        # The range of u has slack, in which the factor may be undefined.
        defined = np.isfinite(values).all(axis=1)
        points, values = points[defined], values[defined]
        if len(points) < 2:
            return
        self._points = points
        values /= np.where(values.any(axis=0), values.max(axis=0), 1)
        highest = np.flatnonzero(values.sum(axis=1) >= values.sum(axis=1).max())
        self.peak = float(points[highest[len(highest) // 2]])
        apart = np.diff(points)[:, None] > 10 * _BESIDE * states.width
        jumps = ~apart & (abs(np.diff(values, axis=0)) > _LEAST_JUMP)
        vanishes = apart & (values[1:] + values[:-1] == 0) & values.any(axis=0)
        later = np.searchsorted(points, points + states.width / 16).clip(max=len(points) - 1)
        steep = abs(values[later] - values) > _STEEPEST
        self.needed = bool(jumps.any() or vanishes.any() or steep.any())

    def _between(self, low: Any, high: np.ndarray) -> np.ndarray:
        """Collective. What one panel makes of the integral, as an array [case, sample cell]."""
        if self._integrals is None:
            u, start = self._u, fd.Constant(0.0)
            whole = integral(substitute(self._factor, self._t, self._now), u, [start, u], u)
            self._integrals = Sampler(self._cells, [whole], np.array([0.5]), unknown=u, time=start)
        return np.nan_to_num(self._gathered(self._integrals(self._sites, high, low)[0]))

    def choose_panels(self, time: float) -> bool:
        """Collective. Set `edges` after `examine`; say whether there are more of them now."""
        self._now.assign(time)
        edges = self._panels() if len(self._points) > 2 else self._points.tolist()
        more = len(edges) > len(self.edges)
        if more:
            # Doubling keeps the number of kernels small.
            self.edges = [fd.Constant(0.0) for _ in range(1 + 2 ** (len(edges) - 2).bit_length())]
        for k, constant in enumerate(self.edges):
            constant.assign(edges[min(k, len(edges) - 1)])
        return more

    def _panels(self) -> list[float]:
        """Halve the parts until each is exact; then join them into as few panels as will do."""
        points = self._points
        for _ in range(np.finfo(float).nmant):
            low, high = points[:-1], points[1:]
            middle, parts = (low + high) / 2, self._between(low, high)
            errors = abs(self._between(low, middle) + self._between(middle, high) - parts)
            rough = (errors > 1e-3 * _FLOOR * abs(parts).sum(axis=0)).any(axis=1)
            if not rough.any() or len(points) > 16 * _PARTS:
                break
            points = np.union1d(points, middle[rough])
        parts = self._between(points[:-1], points[1:])
        slack, ends = 1.0, [0]
        while ends[-1] < len(parts):
            first = ends[-1]
            exact = parts[first:].cumsum(axis=0)
            allowed = slack * (_TOLERANCE * abs(exact) + _FLOOR * abs(parts).sum(axis=0))
            good = (abs(self._between(points[first], points[first + 1 :]) - exact) <= allowed).all(
                1
            )
            ends.append(first + max(int(good.cumprod().sum()), 1))
            if len(ends) > _MOST_PANELS + 1:
                slack, ends = 10 * slack, [0]
        return points[ends].tolist()
