"""Closes the mass budgets of a step, whatever a solver or rounding has left open."""

from collections.abc import Sequence

import numpy as np

from ..semidiscrete.ready import Ready
from .ready import JointReady
from .values import Fields


def close_budget(
    ready: JointReady,
    start: Fields,
    end: Fields,
    inflows: np.ndarray,
    defects: np.ndarray | None = None,
    drains: np.ndarray | None = None,
) -> None:
    """Collective. Adjust `end` and `inflows` so that each gain in mass is the sum of its inflows.

    It is the Galerkin correction by a constant: raising u both stores mass and lowers the inflow
    through walls whose flux depends on u, and the two share the defect in that ratio. So a loose
    solve against a stiff wall corrects the account of that wall and hardly moves u. What is stored
    goes to the cells in proportion to how much they changed, which leaves those at rest exactly as
    they were.

    Parameters
    ----------
    defects : array [species, owned cell]
        The mass by which each cell misses its own equation. With it, each connected part of the
        mesh is balanced by itself.
    drains : array [account, species]
        By how much this rank's `inflows` fall if the whole of one species' `end` rises by one.
    """
    cells = ready.operator.cells
    accounts = ready.operator.accounts
    activities = []
    sums = []
    for k, one in enumerate(ready.species):
        weights = one.operator.mass.weights.owned
        change = end[k].owned - start[k].owned
        activities.append(np.einsum("ci,ci->c", abs(weights), abs(change)))
        gain = np.einsum("ci,ci->c", weights, change).sum()
        sums.append([gain - inflows[accounts[k]].sum(), activities[k].sum(), weights.sum()])
    defect, activity, capacity = cells.sum(np.array(sums)).T
    booked = np.zeros_like(inflows)
    if drains is not None:
        drains = cells.sum(np.nan_to_num(drains))
        booked = _booked(accounts, defect, capacity * (activity > 0), drains)
        inflows += booked / cells.comm.size
    for k, one in enumerate(ready.species):
        if activity[k]:
            own = booked[accounts[k]]
            by_cell = None if defects is None or own.any() else defects[k]
            taken = _shared_out(one, defect[k] - own.sum(), activities[k], activity[k], by_cell)
            capacities = np.einsum("ci->c", one.operator.mass.weights.owned)
            end[k].owned[:] -= (taken / capacities)[:, None]


def _booked(
    accounts: Sequence[slice], defect: np.ndarray, storage: np.ndarray, drains: np.ndarray
) -> np.ndarray:
    """The part of the defects that each account takes.

    A reaction's drains add up to zero wherever it conserves a sum, so that sum stays as it is.
    """
    for k, own in enumerate(accounts):
        # Growth is left out, since it could cancel the storage. That of a reaction cannot be.
        shared = np.count_nonzero(drains[:, k]) > np.count_nonzero(drains[own, k])
        if not shared:
            drains[own, k] = np.maximum(drains[own, k], 0)
    response = np.diag(storage) + [drains[own].sum(axis=0) for own in accounts]
    # A species that nothing moves takes no correction.
    moved = response.diagonal() != 0
    try:
        return drains[:, moved] @ np.linalg.solve(response[np.ix_(moved, moved)], defect[moved])
    except np.linalg.LinAlgError:
        return np.zeros(len(drains))


def _shared_out(
    ready: Ready, mass: float, activity: np.ndarray, total: float, defects: np.ndarray | None
) -> np.ndarray:
    """Collective. Each cell's part of `mass`, by its `activity`, whose sum is `total`."""
    cells = ready.operator.cells
    count, part = (1, None) if defects is None else ready.terms.passages.parts
    if part is None or count == 1:
        return activity * (mass / total)
    part_defects = cells.sum(np.bincount(part, defects, count))
    part_activity = cells.sum(np.bincount(part, activity, count))
    rates = np.divide(part_defects, part_activity, out=np.zeros(count), where=part_activity > 0)
    unexplained = mass - rates @ part_activity
    return activity * (rates[part] + unexplained / total)
