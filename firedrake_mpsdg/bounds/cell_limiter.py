"""Runs the limiter's `par_loop` kernels on chosen cells of a state."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .. import _firedrake
from .._types import Expr
from ..element import Rule
from ..events import logged
from ..mesh.cells import Cells, Field
from ..operators.base import Operator
from ..problem.limits import Limits
from ..problem.mesh_checks import refuse_at
from ..space.ddg import DDG
from ..space.mass import Mass
from .kernel import PACKET, limiter_source
from .ledger import Ledger
from .underflow import Underflow

#: Relative to the size of u or of its integral, a difference this small is rounding.
ROUNDING = 1e-14
#: A mean sums the rounding of all its nodes, so it is allowed this many times as much.
_MEAN_ROUNDING = 10
#: Where an axis is as near to x as to y or z, this bias, far above rounding, picks the first.
_TIE_BREAK = 1e-6
_SMALLEST = float(np.finfo(float).tiny)
#: Places in `struct tally` of limiter.c.
_SCALED, _OFFENDERS, _SET_ASIDE, _INFLOWS = range(4)
#: Places in its `struct limiter`.
_KEPT = 1
_EXCESS = 5


def checked_mass(cells: Cells, weight: Expr, rule: Rule) -> Mass:
    """Collective. The mass matrix for a weight that no problem has checked to be positive."""
    mass = Mass(cells, weight, rule)
    positive = np.concatenate([(np.isfinite(m) & (m > 0)).all(axis=1) for _, m in mass.densities()])
    message = "The weight is not positive in {where}. M must be above zero everywhere."
    refuse_at(cells, cells.volumes(), ~positive, message)
    return mass


class Survey(NamedTuple):
    """The range of a state, its `mass` ∫ M u, and its `size` ∫ M |u|."""

    extent: Limits
    mass: float
    size: float


class Kept(Protocol):
    """What a limiter reads of `WallWeights`."""

    kept: Field
    shares: Field


class CellLimiter:
    """See `limiter.c` for what is done to each cell.

    Parameters
    ----------
    walls
        What to keep in place of the mass, beside walls.
    scale_only
        Whether to be the paper's limiter to the letter, as `bounds_at="test_set"` always is.

    Attributes
    ----------
    gamma : Field
        γ for each cell and axis of its own frame.
    counts : Field
        How often each cell has been scaled.
    kept : Field
        The weights of the integral that is kept.
    """

    def __init__(
        self,
        mass: Mass,
        method: DDG,
        bounds_at: str,
        walls: Kept | None = None,
        *,
        accounts: int = 0,
        scale_only: bool = False,
    ) -> None:
        method.check_suits(mass.cells.element)
        self.mass = mass
        self.cells = cells = mass.cells
        self.method = method
        self.bounds_at = bounds_at
        self.bounds = Limits()
        self.gamma = Field(cells, cells.dim)
        self.counts = Field(cells, 1)
        self.underflow = Underflow(cells.comm)
        self._nearest = not scale_only and bounds_at != "test_set"
        self._all = np.arange(cells.count, dtype=np.int32)
        # These three are the structs `settings`, `tally` and `limiter` of limiter.c.
        self._settings = np.array([*self.bounds, 0, 0, 0])
        self._tally = np.zeros(_INFLOWS + accounts)
        members = [
            mass.weights.address,
            0,  # `kept`, which `_keep` sets
            walls.shares.address if walls else 0,
            accounts,
            self.gamma.address,
            0,  # `excess`, which each call sets
            self.counts.address,
            self._settings.ctypes.data,
            self._tally.ctypes.data,
        ]
        self._data = np.array(members, dtype=np.uintp)
        self._address = self._data.ctypes.data
        self._keep(walls.kept if walls else mass.weights)
        self.refresh()

    def _keep(self, kept: Field) -> None:
        self.kept = kept
        self._data[_KEPT] = kept.address

    @contextlib.contextmanager
    def walls_closed(self) -> Iterator[None]:
        """Let no mass pass through the walls within the block, as a state that is given needs."""
        usual = self.kept
        self._keep(self.mass.weights)
        try:
            yield
        finally:
            self._keep(usual)

    def refresh(self) -> None:
        """Collective. Choose γ for the present weight."""
        cells = self.cells
        method = self.method
        if method.gamma is None:
            for rows, density in self.mass.densities():
                gamma = cells.element.choose_gamma(density, self.mass.rule, method.beta1)
                self.gamma.owned[rows] = gamma
        else:
            # A cell's own axes may point either way, so γ is measured towards growing x, y or z.
            tangents = cells.shapes.tangents(self._all)
            leading = np.argmax(abs(tangents) * (1 - _TIE_BREAK * np.arange(cells.dim)), axis=2)
            signs = np.sign(np.take_along_axis(tangents, leading[:, :, None], axis=2)[:, :, 0])
            self.gamma.owned[:] = method.gamma * signs
        self._centred = not cells.any(self.gamma.owned)
        self._limit = self._kernel("limit", self.bounds_at)
        self._survey = self._kernel("survey", "test_set")

    def _kernel(self, name: str, bounds_at: str) -> Callable[..., int]:
        cells = self.cells
        # Both take the end of the list, the state and the struct; a survey also its results.
        pointers = 4 if name == "survey" else 3
        nearest = self._nearest and name == "limit"
        points = self.method.lobatto_points
        source = limiter_source(cells.element, bounds_at, points, self._centred, nearest)
        return _firedrake.compiled_par_loop(source, name, PACKET, pointers, cells.comm)

    def _run(
        self, kernel: Callable[..., int], first: int, count: int, state: Field, *more: int
    ) -> None:
        """Run a kernel on `count` cells, whose 4-byte numbers begin at the address `first`."""
        packets = -(-count // PACKET)
        kernel(0, packets, first, first + 4 * count, state.address, self._address, *more)

    def set_bounds(self, bounds: Limits) -> None:
        self.bounds = bounds
        self._settings[:2] = bounds

    def set_scales(self, survey: Survey) -> None:
        """Say how large u and its mass are, to tell rounding from a real excess."""
        # A bound may be far beyond any value of u, so it serves only where u is zero.
        self.scale = survey.extent.size or self.bounds.size
        self.rounding = ROUNDING * self.scale
        self.mean_rounding = _MEAN_ROUNDING * self.rounding
        # The kernel divides by violations beyond this, so it must be a normal number.
        slight = max(ROUNDING * survey.extent.size, _SMALLEST)
        self._settings[2:] = self.rounding, ROUNDING * survey.size, slight

    def set_counts(self, counts: np.ndarray | float) -> None:
        self.counts.owned[:] = counts

    @logged("MPSLimit")
    def __call__(self, state: Field, excess: Field, chosen: np.ndarray | None = None) -> None:
        """Limit the `chosen` owned cells, or all.

        Each first takes in its mass in `excess`, and leaves there what its mean has no room for.
        """
        chosen = self._all if chosen is None else np.ascontiguousarray(chosen, dtype=np.int32)
        self._data[_EXCESS] = excess.address
        self._run(self._limit, chosen.ctypes.data, len(chosen), state)

    @logged("MPSLimit")
    def on_suspects(self, state: Field, excess: Field, operator: Operator) -> None:
        """Limit the cells that the operator's last stage has listed."""
        self._data[_EXCESS] = excess.address
        self._run(self._limit, operator.suspects_address, operator.suspect_count, state)

    @property
    def offenders(self) -> float:
        """How many of this rank's means were out of bounds, since the last `take_tally`."""
        return self._tally.item(_OFFENDERS)

    def take_tally(self, weight: float = 1.0) -> Ledger:
        """What has been done since the last call, with masses counted `weight` times."""
        tally = self._tally
        inflows = 0.0 if self.kept is self.mass.weights else weight * tally[_INFLOWS:]
        ledger = Ledger(inflows, tally.item(_SCALED), 0.0, weight * tally.item(_SET_ASIDE))
        tally.fill(0)
        return ledger

    def survey(self, state: Field, bounds_at: str = "test_set") -> Survey:
        """Collective. The range of `state` on the test sets, or elsewhere, and its mass."""
        # For each lane: the least and the greatest value, the mass, its rounding error, the size.
        found = np.array([np.inf, -np.inf, 0.0, 0.0, 0.0])[:, None].repeat(PACKET, axis=1)
        kernel = self._survey if bounds_at == "test_set" else self._kernel("survey", bounds_at)
        comm = self.cells.comm
        with self.underflow.gradual():
            self._run(kernel, self._all.ctypes.data, len(self._all), state, found.ctypes.data)
            low, high, mass, _, size = np.hstack(comm.allgather(found)) if comm.size > 1 else found
            extent = Limits(float(low.min()), float(high.max()))
            return Survey(extent, float(mass.sum()), float(size.sum()))

    def check_means(self, state: Field, name: str, remedy: str) -> None:
        """Collective. Refuse a state with a mean that is out of bounds by more than rounding."""
        cells = self.cells
        low, high = self.mass.mean_bounds(self.bounds, slice(cells.count))
        rounding = self.mean_rounding * self.mass.per_unit
        _, means = self.mass.means(state.all, slice(cells.count))
        outside = (means < low - rounding) | (means > high + rounding)
        if cells.any(outside):
            message = (
                f"{name} has a mean outside the bounds {self.bounds.for_user()} in {{where}}; the "
                f"means run from {cells.min(means):.15g} to {cells.max(means):.15g}. Scaling "
                f"cannot mend that without losing mass. {remedy}"
            )
            refuse_at(cells, cells.volumes(), outside, message)
