"""Closes the mass budget of a step, whatever a solver or rounding has left open."""

import numpy as np

from ..mesh.cells import Field
from .system import System


def close_budget(
    system: System,
    start: Field,
    end: Field,
    inflows: np.ndarray,
    defects: np.ndarray | None = None,
    drains: np.ndarray | None = None,
) -> None:
    """Collective. Adjust `end` and `inflows` so that the gain in mass is the sum of the inflows.

    It is the Galerkin correction by a constant: raising u both stores mass and lowers the inflow
    through elastic walls, and the two share the defect in that ratio. So a loose solve against a
    stiff wall corrects the account of that wall and hardly moves u. What is stored goes to the
    cells in proportion to how much they changed, which leaves those at rest exactly as they were.

    Parameters
    ----------
    defects : array [owned cell]
        The mass by which each cell misses its own equation. With it, each connected part of the
        mesh is balanced by itself.
    drains : array
        By how much this rank's `inflows` fall if the whole of `end` rises by one.
    """
    cells, weights = system.cells, system.mass.weights.owned
    change = end.owned - start.owned
    activity = np.einsum("ci,ci->c", abs(weights), abs(change))
    capacity = np.einsum("ci->c", weights)
    gain = np.einsum("ci,ci->c", weights, change).sum()
    defect, active, stored = cells.sum(
        np.array([gain - inflows.sum(), activity.sum(), capacity.sum()])
    )
    kept = 1.0
    if drains is not None:
        drains = np.maximum(cells.sum(np.nan_to_num(drains)), 0)
        whole = stored * (active > 0) + drains.sum()
        if whole:
            inflows += defect * drains / whole / cells.comm.size
            kept = 1 - drains.sum() / whole
    if not active:
        return
    taken = activity * (kept * defect / active)
    if defects is not None and kept == 1:
        count, part = system.enforcer.passages.parts
        if count > 1:
            own, within = (cells.sum(np.bincount(part, x, count)) for x in (defects, activity))
            rates = np.divide(own, within, out=np.zeros(count), where=within > 0)
            taken = activity * (rates[part] + (defect - rates @ within) / active)
    end.owned[:] -= (taken / capacity)[:, None]
