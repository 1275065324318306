"""Mass that a step has taken past a bound goes back to where it came from."""

import numpy as np

from ..species.mixture import Mixture
from ..species.reactions import restore_sums, undo_reaction
from ..species.ready import JointReady
from ..species.values import JointWindow, Ledgers, States
from .budget_check import turned_back

#: What one species gives back may take the next past its bound. A chain ends after one round for
#: each, and a cycle has mostly died away after these more.
_MORE_ROUNDS = 3
#: A conserved sum is put right if a step misses it by this part of its terms. Less is rounding.
_DRIFT = 1e-15


def _ready(mixture: Mixture, state: States, ledger: Ledgers) -> JointReady:
    return mixture.prepare(state, ledger, JointWindow(state.t, state.extents, mixture.times))


def _with_sums_kept(
    mixture: Mixture, end: States, before: Ledgers, step: Ledgers
) -> tuple[States, Ledgers]:
    """Collective. Near an equilibrium each source is the rounded difference of two large rates."""
    conserved = mixture.conserved
    if not len(conserved):
        return end, step
    # A refund has yet to reach the other species.
    gains = [np.take(own.inflows, 0) - np.sum(own.refunded) for own in step]
    masses = [
        abs(mass.total(own.values.owned)) for mass, own in zip(mixture.masses, end, strict=True)
    ]
    misfits = conserved @ mixture.cells.sum(np.array(gains))
    if (abs(misfits) <= _DRIFT * abs(conserved) @ masses).all():
        return end, step
    end, gained = restore_sums(_ready(mixture, end, before + step), end, conserved, misfits)
    return end, step + gained


def settled(
    mixture: Mixture, start: States, end: States, before: Ledgers, step: Ledgers
) -> tuple[States, Ledgers]:
    """Collective. The end and the ledger of a step, with no mass that lacks room.

    `before` is the ledger of the run up to `start`.
    """
    if not (mixture.coupled or any(own.mass_without_room for own in step)):
        return end, step
    cells = mixture.cells
    if mixture.cyclic:
        end, step = _with_sums_kept(mixture, end, before, step)
    ledgers = list(step)
    for rounds_left in reversed(range(len(mixture) + _MORE_ROUNDS if mixture.coupled else 1)):
        undone = {}
        for k, system in enumerate(mixture.systems):
            own = ledgers[k]
            if own.mass_without_room:
                ledgers[k] = turned_back(system, start[k], end[k], own)
            if not (rounds_left and (own.mass_without_room or np.ndim(own.refunded))):
                continue
            # The reaction overshot where it changed the species.
            change = abs(end[k].values.owned - start[k].values.owned) * system.mass.lumped
            share = change.sum(axis=1) / (cells.sum(change.sum()) or 1.0)
            source = cells.sum(np.take(ledgers[k].inflows - own.inflows, 0))
            ledgers[k] = ledgers[k]._replace(refunded=0.0)
            if cells.any(mass := own.refunded + source * share):
                undone[k] = mass
        if not undone:
            break
        for k, mass in undone.items():
            ready = _ready(mixture, end, before + Ledgers(ledgers))
            end, gained = undo_reaction(ready, end, k, mass)
            ledgers = list(Ledgers(ledgers) + gained)
    return end, Ledgers(ledgers)
