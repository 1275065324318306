"""Conservative repair of cell means that have left the bounds.

The limiter puts such a mean on its bound and leaves the mass that is over in `excess`. Every step
here treats all cells alike and at once, and is continuous in the data, so the result does not
depend on the partition.
"""

import numpy as np

from .. import _firedrake
from ..mesh.cells import Field
from .cell_limiter import CellLimiter
from .passages import Passages

#: Neighbours take the excess at least this often, which places nearly all of it.
_FEW_SWEEPS = 2
#: They go on while it would change some mean by this part of u; less may be spread far away.
_MATTERS = 1e-6
#: A sweep moves the excess by one cell, and mass that needs more has no natural place anyway.
_MOST_SWEEPS = 40
#: Repaying waits until there is this many times the room, so that no cell comes near a bound.
_AMPLE = 4


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, or zero where `bottom` is not positive."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


def _room(
    limiter: CellLimiter, values: np.ndarray, cells: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Collective. The capacity of some cells, and the mass that they can give away and take in."""
    capacity, means = limiter.mass.means(values, cells, limiter.kept)
    low, high = limiter.mass.mean_bounds(limiter.bounds, cells, limiter.kept)
    return capacity, capacity * np.maximum(means - low, 0), capacity * np.maximum(high - means, 0)


def hand_to_neighbours(
    limiter: CellLimiter, state: Field, excess: Field, passages: Passages
) -> None:
    """Collective. Each offender's neighbours take its excess in proportion to their room.

    What they have no room for, they take in proportion to their size and pass on in turn.
    """
    cells = limiter.cells
    masses = excess.all[:, 0]
    per_unit = limiter.mass.per_unit
    for sweep in range(_MOST_SWEEPS):
        offenders = np.flatnonzero(masses != 0)
        takers = passages.neighbours[offenders]
        free = (takers >= 0).any(axis=1)
        offenders = offenders[free]
        takers = takers[free]
        amount = masses[offenders, None]
        worst = cells.max(abs(amount[:, 0]) / limiter.kept.all[offenders].sum(axis=1))
        if worst <= (0 if sweep < _FEW_SWEEPS else _MATTERS * limiter.scale * per_unit):
            return
        capacity, down, up = (
            np.where(takers >= 0, part.reshape(takers.shape), 0)
            for part in _room(limiter, state.exchange(), takers.ravel())
        )
        room = np.where(amount > 0, up, down)
        total = room.sum(axis=1, keepdims=True)
        fits = np.minimum(abs(amount), total)
        shares = room * _ratio(fits, total)
        shares += capacity * ((abs(amount) - fits) / capacity.sum(axis=1, keepdims=True))
        masses[offenders] = 0
        np.add.at(masses, takers.ravel(), (np.sign(amount) * shares).ravel())
        if cells.comm.size > 1:
            _firedrake.halo_sum(excess.dat)
        limiter(state, excess, np.flatnonzero(masses != 0))


def spread(limiter: CellLimiter, state: Field, excess: Field, passages: Passages) -> float:
    """Collective. Share each connected part's excess among its cells, in proportion to their room.

    Returns the mass for which there is no room.
    """
    cells = limiter.cells
    masses = excess.owned[:, 0]
    count, part = passages.parts
    amount = cells.sum(np.bincount(part, masses, count))
    _, down, up = _room(limiter, state.all, slice(cells.count))
    room = np.where(amount[part] != 0, np.where(amount[part] > 0, up, down), 0)
    total = cells.sum(np.bincount(part, room, count))
    placed = np.sign(amount) * np.minimum(abs(amount), total)
    masses[:] = room * _ratio(placed, total)[part]
    limiter(state, excess, np.flatnonzero(masses != 0))
    return float((amount - placed).sum())


def repay(limiter: CellLimiter, state: Field, excess: Field, owed: float) -> bool:
    """Collective. Put back the mass that rounding has taken, if there is ample room.

    Cells take it in proportion to their distance from the nearer bound, so one that sits exactly on
    a bound stays there.
    """
    _, down, up = _room(limiter, state.all, slice(limiter.cells.count))
    room = np.minimum(down, up)
    total = limiter.cells.sum(room.sum())
    if not _AMPLE * abs(owed) < total < np.inf:
        return False
    excess.owned[:, 0] = room * (owed / total)
    limiter(state, excess, np.flatnonzero(excess.owned))
    return True
