"""Closes the mass budget of a step, whatever a solver or rounding has left open."""

import numpy as np

from ..mesh.cells import Field
from .ready import Ready


def close_budget(
    ready: Ready,
    start: Field,
    end: Field,
    inflows: np.ndarray,
    defects: np.ndarray | None = None,
    drains: np.ndarray | None = None,
) -> None:
    """Collective. Adjust `end` and `inflows` so that the gain in mass is the sum of the inflows.

    It is the Galerkin correction by a constant: raising u both stores mass and lowers the inflow
    through walls whose flux depends on u, and the two share the defect in that ratio. So a loose
    solve against a stiff wall corrects the account of that wall and hardly moves u. What is stored
    goes to the cells in proportion to how much they changed, which leaves those at rest exactly as
    they were.

    Parameters
    ----------
    defects : array [owned cell]
        The mass by which each cell misses its own equation. With it, each connected part of the
        mesh is balanced by itself.
    drains : array
        By how much this rank's `inflows` fall if the whole of `end` rises by one.
    """
    cells = ready.operator.cells
    weights = ready.operator.mass.weights.owned
    change = end.owned - start.owned
    activity = np.einsum("ci,ci->c", abs(weights), abs(change))
    capacity = np.einsum("ci->c", weights)
    gain = np.einsum("ci,ci->c", weights, change).sum()
    defect, total_activity, total_capacity = cells.sum(
        np.array([gain - inflows.sum(), activity.sum(), capacity.sum()])
    )
    # The part of the defect that u takes; the walls' accounts take the rest.
    stored_part = 1.0
    if drains is not None:
        drains = np.maximum(cells.sum(np.nan_to_num(drains)), 0)
        storage = total_capacity if total_activity > 0 else 0.0
        response = storage + drains.sum()
        if response:
            inflows += defect * drains / response / cells.comm.size
            stored_part = 1 - drains.sum() / response
    if not total_activity:
        return
    taken = activity * (stored_part * defect / total_activity)
    if defects is not None and stored_part == 1:
        count, part = ready.terms.passages.parts
        if count > 1:
            part_defects = cells.sum(np.bincount(part, defects, count))
            part_activity = cells.sum(np.bincount(part, activity, count))
            rates = np.divide(
                part_defects, part_activity, out=np.zeros(count), where=part_activity > 0
            )
            unexplained = defect - rates @ part_activity
            taken = activity * (rates[part] + unexplained / total_activity)
    end.owned[:] -= (taken / capacity)[:, None]
