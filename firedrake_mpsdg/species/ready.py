"""All species, ready for one step: all that a scheme needs to make stages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..bounds.ledger import Ledger
from ..mesh.cells import Field
from ..problem.limits import Limits
from ..semidiscrete.failures import Outgrown
from ..semidiscrete.ready import Ready
from ..semidiscrete.state import Attempt
from .operator import JointOperator, Others
from .values import Extents, Fields, Ledgers, Outcome, States


class JointReady(NamedTuple):
    """It holds until the mixture is next prepared. The methods are those of `Ready` and `Pool`."""

    species: Sequence[Ready]
    operator: JointOperator
    version: int

    @property
    def limit(self) -> bool:
        return self.species[0].limit

    def unlimited(self) -> "JointReady":
        return self._replace(species=[one._replace(limit=False) for one in self.species])

    def spare(self, busy: Sequence[Fields] = ()) -> Fields:
        """Fields to write to. Those taken before and still in use must be named as `busy`."""
        # Each pool has fields of its own, so one list serves them all.
        taken: tuple[Field, ...] = sum(busy, ())
        return Fields([one.pool.spare(taken) for one in self.species])

    def state(self, values: Fields, t: float, extents: Extents) -> States:
        each = zip(self.species, values, extents, strict=True)
        return States([one.pool.state(own, t, extent) for one, own, extent in each])

    def ledger(self, inflows: np.ndarray) -> Ledgers:
        """For the mass that has come in by each entry of `operator.inflows`."""
        return Ledgers([Ledger(inflows[accounts]) for accounts in self.operator.accounts])

    def bounded_stage(
        self,
        out: Fields,
        y: Fields,
        time: float,
        factor: float,
        others: Others,
        ledger: Ledgers,
        weight: float,
        final: bool,
    ) -> tuple[list[Limits], Ledgers]:
        """Collective."""
        self.operator.show(y, time)
        extents = []
        ledgers = []
        for k, one in enumerate(self.species):
            mixed = [(a, x[k]) for a, x in others]
            try:
                extent, own = one.bounded_stage(
                    out[k], y[k], time, factor, mixed, ledger[k], weight, final
                )
            except Outgrown as failure:
                raise Outgrown(failure.extent, k) from None
            extents.append(extent)
            ledgers.append(own)
        return extents, Ledgers(ledgers)

    def bare_attempt(
        self,
        values: Fields,
        t: float,
        inflows: np.ndarray | None = None,
        error: np.ndarray | float = 0.0,
    ) -> Outcome:
        """Collective. Wrap up the result of a step that has yet to meet the bounds."""
        each = zip(self.species, values, strict=True)
        state = States([one.bare_attempt(own, t).state for one, own in each])
        inflows = np.zeros_like(self.operator.inflows) if inflows is None else inflows
        return Outcome(state, self.ledger(inflows), error)

    def bounded(self, outcome: Outcome) -> Outcome:
        """Collective. The outcome with the bounds enforced on a copy of its result."""
        if outcome.final:
            return outcome
        each = zip(self.species, outcome.state, outcome.ledger, strict=True)
        results = [one.bounded(Attempt(state, ledger)) for one, state, ledger in each]
        state = States([result.state for result in results])
        return Outcome(state, Ledgers([result.ledger for result in results]), outcome.error, True)
