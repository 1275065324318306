"""The account of what has happened to the mass."""

from typing import NamedTuple

import numpy as np


class Ledger(NamedTuple):
    """This rank's sums over a stage, a step or a run. `first + second` is the ledger of both.

    Attributes
    ----------
    inflows
        The mass that has come in by each entry of `Operator.inflows`: the source, then each wall.
    scaled_cells, repaired_means
        How often a cell was scaled, and how often its mean was repaired.
    mass_set_aside
        What rounding has taken out of u. It is put back once it has added up.
    mass_without_room
        What the repair could place nowhere. This one entry is the sum over all ranks.
    held_back
        For each owned cell, how far the repair has kept its mean from going where the problem
        drives it. If that adds up, the user's bounds are wrong.
    refunded
        For each owned cell, the part of the source's inflow that undoes an overshoot of a bound.
    """

    inflows: np.ndarray | float = 0.0
    scaled_cells: float = 0.0
    repaired_means: float = 0.0
    mass_set_aside: float = 0.0
    mass_without_room: float = 0.0
    held_back: np.ndarray | float = 0.0
    refunded: np.ndarray | float = 0.0

    def __add__(self, other: "Ledger") -> "Ledger":  # type: ignore[override]
        if self is BLANK:
            return other
        if other is BLANK:
            return self
        return Ledger(
            self.inflows + other.inflows,
            self.scaled_cells + other.scaled_cells,
            self.repaired_means + other.repaired_means,
            self.mass_set_aside + other.mass_set_aside,
            self.mass_without_room + other.mass_without_room,
            self.held_back + other.held_back,
            self.refunded + other.refunded,
        )


#: The ledger in which nothing has happened.
BLANK = Ledger()
