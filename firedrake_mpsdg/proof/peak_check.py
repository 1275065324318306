"""Proves that the sampled maxima of |f'| are all that there are."""

import numpy as np

from ..pointwise.dependencies import derivative
from ..pointwise.encloser import Encloser
from ..pointwise.intervals import Interval
from ..space.discretisation import Discretisation

#: The range of u is cut this finely, so that g' or g'' has a sure sign on each piece. Only one
#: point of the mesh is looked at, so that costs little.
_PIECES = 4096
#: A maximum may be missed by this part of the largest speed, which is rounding.
_ROUNDING = 1e-12


def _has_no_other_peak(edges: np.ndarray, parts: list[Interval], peaks: np.ndarray) -> bool:
    """For g, g' and g'' on the pieces: whether each maximum of |g| is at one of `peaks`.

    `peaks` holds rows of a value of u and g' there.
    """
    speed, slope, bend = parts
    negligible = _ROUNDING * speed.size.max()
    rising = slope.low >= 0
    falling = slope.high <= 0
    # A maximum can lie only in a run of pieces on which g' may vanish.
    flat = np.concatenate([[False], ~((slope.low > 0) | (slope.high < 0)), [False]])
    for start, stop in np.flatnonzero(np.diff(flat)).reshape(-1, 2):
        run = slice(start, stop)
        around = slice(max(start - 1, 0), stop + 1)
        if rising[around].all() or falling[around].all():
            continue
        if (bend.high[run] < 0).all():
            sign = 1
        elif (bend.low[run] > 0).all():
            sign = -1
        else:
            return False
        # Here ±g is strictly concave, so it has one maximum, which matters only if it is above 0.
        top = speed.high[run].max() if sign > 0 else -speed.low[run].min()
        if top <= negligible:
            continue
        least_bend = np.minimum(abs(bend.low[run]), abs(bend.high[run])).min()
        levels, slopes = peaks.T
        # An end of the range serves as well, if ±g falls from it.
        leaves = (levels == edges[0]) & (sign * slopes <= 0)
        leaves |= (levels == edges[-1]) & (sign * slopes >= 0)
        short = np.where(leaves, 0, slopes**2 / (2 * least_bend))
        inside = (edges[start] <= levels) & (levels <= edges[stop])
        if not (inside & (short <= negligible)).any():
            return False
    return True


def peaks_are_complete(
    space: Discretisation, valid_range: tuple[float, float], time: float
) -> bool:
    """Collective. For a smooth f(u): whether the flux sees each component's largest speeds."""
    problem = space.problem
    cells = problem.cells
    speed = derivative(problem.flux, problem.u)
    slope = derivative(speed, problem.u)
    bend = derivative(slope, problem.u)
    encloser = Encloser(
        cells, [speed, slope, bend], cells.element.centre, unknown=problem.u, time=problem.t
    )
    if not encloser.uniform:
        return False
    edges = np.linspace(*valid_range, _PIECES + 1)
    site = cells.volumes()[:1]
    complete = True
    with encloser.loaded() as evaluate:
        if len(site):
            known = np.array([*valid_range, *map(float, space.fluxes.peaks)])
            slopes = evaluate(site, known, time)[1][:, :, 0, 0]
            pieces = encloser.over(site, edges, (time, time), merge=False)
            for axis in range(cells.dim):
                parts = [_on_each_piece(part, axis) for part in pieces]
                peaks = np.column_stack([known, slopes[axis]])
                complete &= _has_no_other_peak(edges, parts, peaks)
    return not cells.any(not complete)


def _on_each_piece(vector: Interval, axis: int) -> Interval:
    """One component of an enclosure at a single point, with an entry for every piece."""
    return vector.map(lambda end: end[axis, :, 0, 0] * np.ones(_PIECES))
