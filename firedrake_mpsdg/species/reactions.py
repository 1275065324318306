"""Changes to the sources of a step that keep the sums which the reactions conserve."""

from collections.abc import Sequence

import numpy as np

from ..bounds.ledger import Ledger
from ..semidiscrete.state import Attempt
from .ready import JointReady
from .values import Ledgers, States

#: The reaction is compared on a bound and this part of the range inside. That is beyond any switch
#: that counts as one on the bound.
_INSIDE = 4e-3


def undo_reaction(
    ready: JointReady, state: States, species: int, undone: np.ndarray
) -> tuple[States, Ledgers]:
    """Collective. The species, once the source of one has been changed by a mass in each cell.

    Their sources change in the ratio in which they respond to that species at its bound. Any such
    response keeps the sums that the reactions conserve.
    """
    cells = ready.operator.cells
    ratios = _responses(ready, state, species, cells.sum(undone.sum()) > 0)
    ratios[species] = 0
    return _gained(ready, state, [ratio * undone if ratio else None for ratio in ratios])


def restore_sums(
    ready: JointReady, state: States, conserved: np.ndarray, misfits: np.ndarray
) -> tuple[States, Ledgers]:
    """Collective. The species, with `misfits` taken out of the `conserved` sums of sources.

    Each species and each cell gives in proportion to its mass.
    """
    cells = ready.operator.cells
    masses = []
    for one, own in zip(ready.species, state, strict=True):
        mass = one.operator.mass
        masses.append(np.einsum("ci,ci->c", mass.lumped, abs(own.values.owned)))
    sizes = cells.sum(np.sum(masses, axis=1))
    parts, *_ = np.linalg.lstsq(conserved * sizes, -misfits, rcond=None)
    return _gained(
        ready,
        state,
        [part * own if part else None for part, own in zip(parts, masses, strict=True)],
    )


def _gained(
    ready: JointReady, state: States, gains: Sequence[np.ndarray | None]
) -> tuple[States, Ledgers]:
    """Collective. The species within bounds, once their sources have added a mass to each cell."""
    states = list(state)
    ledgers = [Ledger()] * len(state)
    for k, (one, gain) in enumerate(zip(ready.species, gains, strict=True)):
        if gain is not None:
            values = one.pool.spare()
            capacity = np.einsum("ci->c", one.operator.mass.weights.owned)
            values.owned[:] = state[k].values.owned + (gain / capacity)[:, None]
            inflows = np.zeros_like(one.operator.inflows)
            inflows[0] = gain.sum()
            bare = one.bare_attempt(values, state.t).state
            states[k], ledgers[k], *_ = one.bounded(Attempt(bare, Ledger(inflows)))
    return States(states), Ledgers(ledgers)


def _responses(ready: JointReady, state: States, species: int, lower: bool) -> np.ndarray:
    """Collective. How each source changes as one species leaves a bound, against that one's own."""
    operator, one = ready.operator, ready.species[species]
    bound = one.bounds.low if lower else one.bounds.high
    inside = bound + (1 if lower else -1) * _INSIDE * one.enforcer.span(state[species].extent)
    sources = [accounts.start for accounts in operator.accounts]
    probe = ready.spare()
    out = ready.spare([probe])
    probe.assign(state.values.owned)
    found = []
    for level in (bound, inside) if np.isfinite(bound) else ():
        probe[species].owned[:] = one.operator.constant(level, state.t)
        operator.stage(out, probe, state.t, 1.0, keep=0.0)
        found.append(operator.inflows[sources])
    response = operator.cells.sum(found[1] - found[0]) if found else np.zeros(len(state))
    known = response[species] and np.isfinite(response).all()
    return response / response[species] if known else np.zeros(len(state))
