"""Proves that the sampled maxima of |f'| are all that there are."""

import numpy as np

from ..pointwise.dependencies import derivative
from ..pointwise.encloser import Encloser
from ..pointwise.intervals import Interval
from ..space.discretisation import Discretisation

_PIECES = 4096


def _has_no_other_peak(edges: np.ndarray, parts: list[Interval], peaks: np.ndarray) -> bool:
    """For g, g' and g'' on the pieces: whether each maximum of |g| is at one of `peaks`.

    `peaks` holds rows of a state and g' there.
    """
    speed, slope, bend = parts
    rising, falling = slope.low >= 0, slope.high <= 0
    flat = np.concatenate([[False], ~((slope.low > 0) | (slope.high < 0)), [False]])
    for start, stop in np.flatnonzero(np.diff(flat)).reshape(-1, 2):
        run, around = slice(start, stop), slice(max(start - 1, 0), stop + 1)
        if rising[around].all() or falling[around].all():
            continue
        sign = 1 if (bend.high[run] < 0).all() else -1 if (bend.low[run] > 0).all() else 0
        if not sign:
            return False
        # Here ±g is strictly concave, so it has one maximum, which matters only if it is above 0.
        top = speed.high[run].max() if sign > 0 else -speed.low[run].min()
        if top <= 1e-12 * speed.size.max():
            continue
        least_bend = np.minimum(abs(bend.low[run]), abs(bend.high[run])).min()
        states, slopes = peaks.T
        # An end of the range serves as well, if ±g falls from it.
        leaves = (states == edges[0]) & (sign * slopes <= 0)
        leaves |= (states == edges[-1]) & (sign * slopes >= 0)
        short = np.where(leaves, 0, slopes**2 / (2 * least_bend))
        inside = (edges[start] <= states) & (states <= edges[stop])
        if not (inside & (short <= 1e-12 * speed.size.max())).any():
            return False
    return True


def peaks_are_complete(space: Discretisation, states: tuple[float, float], time: float) -> bool:
    """Collective. For a smooth f(u): whether the flux sees each component's largest speeds."""
    problem, cells = space.problem, space.problem.cells
    parts = [derivative(problem.flux, problem.u)]
    parts += [slope := derivative(parts[0], problem.u), derivative(slope, problem.u)]
    encloser = Encloser(cells, parts, np.array([0.5]), unknown=problem.u, time=problem.t)
    if not encloser.uniform:
        return False
    edges, site, complete = np.linspace(*states, _PIECES + 1), cells.volumes()[:1], True
    with encloser.loaded() as evaluate:
        if len(site):
            known = np.array([*states, *map(float, space.fluxes.peaks)])
            slopes = evaluate(site, known, time)[1][:, :, 0, 0]
            pieces = encloser.over(site, edges, (time, time), merge=False)
            for k in range(cells.dim):
                own = [p.map(lambda e, k=k: e[k, :, 0, 0] * np.ones(_PIECES)) for p in pieces]  # type: ignore[misc]
                peaks = np.column_stack([known, slopes[k]])
                complete &= _has_no_other_peak(edges, own, peaks)
    return not cells.any(not complete)
