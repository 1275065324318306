"""Finds the times at which the data jump or have a corner, such as the 5 in `t > 5`."""

import math
from collections.abc import Callable

import numpy as np
import ufl
from ufl import classes

from .._types import Expr
from ..pointwise.dependencies import depends_on, nodes, substitute
from ..pointwise.encloser import Encloser
from ..pointwise.separation import is_placed
from ..problem.problem import ConvectionDiffusionProblem

#: A search cuts its interval into this many pieces at a time, which NumPy does at the cost of one.
_PIECES = 256
#: Interval arithmetic may suspect a switch where there is none, as where two sides only touch.
#: After this many false alarms, a search trusts the values at the ends of its pieces.
_MOST_FALSE_ALARMS = 32
#: Floats crowd around t = 0. There a search ends at this width, far below any step.
_FINEST = 1e-70

_ORDERINGS = (classes.LT, classes.LE, classes.GT, classes.GE)


def _comparison(node: Expr) -> Expr | None:
    """The comparison by which an operation chooses between formulas, or None.

    UFL writes `sign` with such a comparison.
    """
    if isinstance(node, (*_ORDERINGS, classes.MinValue, classes.MaxValue)):
        left, right = node.ufl_operands
    elif isinstance(node, classes.Abs):
        (left,) = node.ufl_operands
        right = ufl.zero()
    else:
        return None
    if any(side.ufl_shape or side.ufl_free_indices for side in (left, right)):
        return None
    return node if isinstance(node, _ORDERINGS) else ufl.lt(left, right)


class _Comparison:
    """A comparison in t alone. It remembers how far it has been searched."""

    def __init__(self, problem: ConvectionDiffusionProblem, comparison: Expr) -> None:
        self._cells = cells = problem.cells
        # The comparison is the same everywhere, so one cell will do. A rank may have none.
        self._site = cells.volumes()[:1]
        # An encloser takes many ranges of u at once but only one of t, so u stands in for t.
        truth = substitute(ufl.conditional(comparison, 1, 0), problem.t, problem.u)
        self._encloser = Encloser(cells, [truth], cells.element.centre, unknown=problem.u)
        self._false_alarms = 0
        self.forget()

    def forget(self) -> None:
        """Drop what earlier searches found."""
        # The truth stays the same from `_since` to `_until`, and changes there if `_switches`.
        self._since = math.inf
        self._until = -math.inf
        self._switches = False

    def first_switch(self, start: float, end: float) -> float:
        """Collective. The last time with the truth of `start`; infinity if that holds to `end`."""
        known = self._since <= start <= self._until and (self._switches or end <= self._until)
        if not known:
            # Looking twice as far spares the next steps a search of their own.
            far = end + (end - start)
            self._false_alarms = 0
            with self._encloser.loaded() as evaluate, np.errstate(all="ignore"):
                found = self._search(evaluate, start, far) if len(self._site) else math.inf
            found = self._cells.min(found)
            self._since = start
            self._until = min(found, far)
            self._switches = found < math.inf
        return self._until if self._switches and self._until <= end else math.inf

    def _search(self, evaluate: Callable[..., list[np.ndarray]], start: float, end: float) -> float:
        """Narrow the first switch down to two neighbouring floats, and return the earlier."""
        edges = np.unique(np.linspace(start, end, _PIECES + 1).clip(start, end))
        (truths,) = evaluate(self._site, edges)
        changes = np.diff(truths.ravel()) != 0
        if len(edges) <= 2 or end - start < _FINEST:
            return start if changes.any() else math.inf
        # A short pulse has the same truth at both ends of a piece, but not in its enclosure.
        (enclosure,) = self._encloser.over(self._site, edges, (0.0, 0.0), merge=False)
        undecided = (enclosure.low != enclosure.high).ravel()
        for piece in np.flatnonzero(changes | undecided):
            if changes[piece] or self._false_alarms < _MOST_FALSE_ALARMS:
                found = self._search(evaluate, float(edges[piece]), float(edges[piece + 1]))
                if found < math.inf:
                    return found
                self._false_alarms += 1
        return math.inf


class Switches:
    """The times at which a comparison, `abs`, `sign`, `min_value` or `max_value` in t turns.

    One that involves x or u as well turns at another time at each point, and is left out.
    """

    def __init__(self, problem: ConvectionDiffusionProblem) -> None:
        u = problem.u
        found = dict.fromkeys(map(_comparison, nodes(*problem.expressions)))
        self._comparisons = [
            _Comparison(problem, comparison)
            for comparison in found
            if comparison is not None
            and depends_on(comparison, problem.t)
            and not (depends_on(comparison, u) or is_placed(comparison, u))
        ]

    def forget(self) -> None:
        """Search anew, since a `Constant` may have changed."""
        for comparison in self._comparisons:
            comparison.forget()

    def first(self, start: float, end: float) -> float:
        """Collective. The first switch from `start` to `end`; infinity if there is none."""
        times = (comparison.first_switch(start, end) for comparison in self._comparisons)
        return min(times, default=math.inf)
