"""The one thing that a time scheme asks of space: evaluate a stage."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..mesh.cells import Field
from ..pointwise.dependencies import Changes
from ..problem.limits import Limits
from ..space.discretisation import Discretisation
from ..space.forms import Forms
from ..space.mass import Mass

#: The most earlier states that one stage can mix in.
MOST_OTHERS = 3
#: A range that no cell leaves.
NO_SCREEN = Limits()


class Linearisation(NamedTuple):
    """An operator on u, the u at which to probe it, and how much a state's values rise with u."""

    operator: "Operator"
    u: np.ndarray
    capacity: np.ndarray | float = 1.0


class Operator(abc.ABC):
    """L(y, t) = M⁻¹ F(y, t; v) for a form F. What a stage finds is of this rank alone.

    Attributes
    ----------
    suspects, suspect_count
        The list of the cells whose hull leaves the last stage's `screen`, and its length.
    extent : array
        Minus the least and the greatest Bernstein coefficient of the result; the second is
        infinite if any value is not finite.
    inflows : array
        F(y, t; 1) for the interior form, which is the source, and then for each wall's `Account`.
    """

    name: str

    def __init__(self, space: Discretisation, mass: Mass, forms: Forms) -> None:
        self.space = space
        self.mass = mass
        self.cells = mass.cells
        self.forms = forms
        self.suspects = np.zeros(self.cells.count + 1, dtype=np.int32)
        self.suspect_count = 0
        self.suspects_address = self.suspects.ctypes.data
        # The sweep writes the extent and the inflows as one array.
        self._found = np.zeros(2 + len(space.problem.accounts))
        self.extent = self._found[:2]
        self.inflows = self._found[2:]

    def new_state(self) -> Field:
        return Field(self.cells, self.cells.nodes)

    def solution(self, values: Field, time: float) -> Field:
        """The u of a state's values. It holds until the next stage from other values."""
        return values

    def constant(self, level: float, time: float) -> np.ndarray | float:
        """The values of a state in which u is constant. Under a storage law they are not u."""
        return level

    def linearisation(self, values: np.ndarray, time: float) -> Linearisation:
        """How to find the Jacobian at a state's values."""
        return Linearisation(self, values)

    def restrain(self, y: Field, update: np.ndarray, time: float, tolerance: float) -> bool:
        """Collective. Shorten Newton's `update` of y where it would overshoot; say if it was."""
        return False

    def at_level(self, level: float, time: float) -> Linearisation:
        """Collective. The same at a constant u, for the stability limit."""
        return Linearisation(self, np.array(level))

    @abc.abstractmethod
    def stage(
        self,
        out: Field,
        y: Field,
        time: float,
        factor: float,
        others: Sequence[tuple[float, Field]] = (),
        keep: float = 1.0,
        screen: Limits = NO_SCREEN,
    ) -> None:
        """Collective. out = keep y + Σ a (x − y) + factor L(y, time), for (a, x) in `others`.

        Written as increments, a constant state stays exactly constant. `out` must not be `y`.
        """

    @abc.abstractmethod
    def refresh(self, changes: Changes) -> None:
        """Collective. Take in new values of the form's `Function`s and `Constant`s, and of M."""
