"""A compiled storage law: b at the nodes from u, and u from b."""

import ctypes

import numpy as np

from .. import _firedrake
from ..c_text import c_files
from ..mesh.cells import Field
from ..operators.base import MOST_OTHERS
from ..operators.c_source import c_source
from ..pointwise.dependencies import depends_on
from ..problem.limits import Limits
from ..problem.problem import ConvectionDiffusionProblem
from .formula import Formula

#: The slope beyond an end of the domain is taken this part of the domain inside it. On the end
#: itself it may be infinite, zero, or that of the other side of a corner.
_INSET = 1e-4
#: Likewise for the slope on an end, which must be nearer to the truth for Newton's method.
_BESIDE = 1e-6
#: That slope is at least this part of the mean capacity, or a slight excess would throw u far out.
_LEAST_SLOPE = 1e-3
#: A difference in b below this part of its variation is not solved for. It spares the far tails.
_NEGLIGIBLE = 1e-18
#: The place of the time in `struct numbers` of law.h.
_TIME = 5
#: For each C function, how many addresses follow the law and the number of cells.
_POINTERS = {"evaluate": 3, "solve": 3, "finish": 10, "weigh": 4, "restore": 5}
_AFTER_FORMULA = ("search.h", "law.h", "stage.h")


class Law:
    """b(x, t, u) at the nodes of the owned cells. Beyond the `domain` it goes on straight.

    Attributes
    ----------
    timed : bool
        Whether b depends on t.
    domain : Limits
        The values of u for which the user's formula is used.
    capacity : float
        The mean over the mesh of the secant of b across the domain.
    version : int
        Goes up whenever the data or the domain change.
    slopes : Field
        Those of b in the last stage, or zero. They only make the next one's guess.
    library, address
        The compiled functions, and the `struct law` that they take.
    """

    def __init__(self, problem: ConvectionDiffusionProblem) -> None:
        self.cells = cells = problem.cells
        self.timed = depends_on(problem.storage, problem.t)
        self.domain = Limits(0.0, 0.0)
        self.capacity = 1.0
        self.version = 0
        self.slopes = Field(cells, cells.nodes)
        self._formula = formula = Formula(problem)
        parts = [
            c_files(__package__, "power.h"),
            formula.source(),
            c_files(__package__, *_AFTER_FORMULA),
        ]
        settings: dict[str, object] = {
            "PLACED": len(formula.placed),
            "SMOOTH": int(formula.smooth),
            "TIMED": int(self.timed),
            "OTHERS": MOST_OTHERS,
        }
        source = c_source(cells.element, settings, "\n".join(parts), __package__, "limit.c")
        self.library = _firedrake.load_library(source, cells.comm)
        for name, count in _POINTERS.items():
            function = getattr(self.library, name)
            function.argtypes = [ctypes.c_void_p, ctypes.c_int, *[ctypes.c_void_p] * count]
        self._numbers = np.zeros(_TIME + 1)
        arrays = [self._numbers, formula.scalars, *formula.placed]
        self._data = np.array([*(array.ctypes.data for array in arrays), 0], dtype=np.uintp)
        self.address = self._data.ctypes.data

    @property
    def time(self) -> float:
        """The time at which the law was last used."""
        return self._numbers.item(_TIME)

    def at_time(self, time: float) -> None:
        self._numbers[_TIME] = time

    def refresh(self) -> None:
        """Collective. Take in what the user has assigned. `use_on` must follow."""
        self._formula.refresh()
        self.version += 1

    def use_on(self, domain: Limits, time: float, weights: np.ndarray) -> None:
        """Collective. b must increase on `domain`. `weights` are the nodes' volumes."""
        self.domain = domain
        self.version += 1
        self._numbers[:_TIME] = *domain, _INSET * domain.width, 1.0, 0.0
        usable = self.secants(time)
        total, volume = self.cells.sum(np.array([np.vdot(weights, usable), weights.sum()]))
        self.capacity = float(total / volume) if total > 0 else 1.0
        # One material may store far less than another.
        lightest = min(self.cells.min(usable[usable > 0]), self.capacity)
        self._numbers[3:_TIME] = _LEAST_SLOPE * lightest, _NEGLIGIBLE * lightest * domain.width

    def secants(self, time: float) -> np.ndarray:
        """Those of b across the domain, or zero where they are not finite."""
        (least, slopes), (most, _) = (self.evaluate(end, time) for end in self.domain)
        if self.domain.width:
            slopes = np.maximum(most - least, np.spacing(abs(most))) / self.domain.width
        return np.where(np.isfinite(slopes), slopes, 0)

    def evaluate(self, u: np.ndarray | float, time: float) -> tuple[np.ndarray, np.ndarray]:
        """b and its slope, for a constant u or one at the nodes."""
        values, b, slopes = np.empty((3, self.cells.count, self.cells.nodes))
        values[:] = u
        self.at_time(time)
        addresses = (array.ctypes.data for array in (values, b, slopes))
        self.library.evaluate(self.address, self.cells.count, *addresses)
        return b, slopes

    def solve(self, b: np.ndarray, time: float, guess: np.ndarray, u: np.ndarray) -> None:
        """Set `u`, which may be the `guess`, to the inverse of `b`. All three are contiguous."""
        self.at_time(time)
        addresses = (array.ctypes.data for array in (b, guess, u))
        self.library.solve(self.address, self.cells.count, *addresses)

    def inverse(self, b: np.ndarray, time: float) -> np.ndarray:
        """The u that stores `b`, found from a guess that no earlier step has affected."""
        u = np.full(b.shape, sum(self.domain) / 2)
        self.solve(np.ascontiguousarray(b), time, u, u)
        return u

    def tangents(self, u: np.ndarray | float, time: float) -> np.ndarray:
        """Finite, positive slopes of b for a linearisation. At an end they are the inner ones."""
        low, high = self.domain
        inset = _BESIDE * self.domain.width
        inside = np.where((u < low) | (u > high), u, np.clip(u, low + inset, high - inset))
        _, slopes = self.evaluate(inside, time)
        return np.where(np.isfinite(slopes) & (slopes > 0), slopes, self._numbers[3])
