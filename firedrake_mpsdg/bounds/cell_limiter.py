"""Runs the limiter's `par_loop` kernels on chosen cells of a state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _firedrake
from ..element.gamma import choose_gamma, line_moments
from ..events import logged
from ..mesh.cells import Field
from ..operators.base import Operator
from ..problem.limits import Limits
from ..problem.mesh_checks import refuse_at
from ..space.ddg import DDG
from ..space.mass import Mass
from .points import PACKET, limiter_source
from .underflow import Underflow
from .wall_weights import WallWeights

#: Relative to the size of u or of its integral, a difference this small is rounding.
ROUNDING = 1e-14
_SMALLEST = float(np.finfo(float).tiny)


class Survey(NamedTuple):
    extent: Limits
    #: ∫ M u and ∫ M |u|.
    mass: float
    size: float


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
    excess : Field
        Mass that a cell is yet to take in, or to be rid of.
    counts : Field
        How often each cell has been scaled.
    tally : array
        This rank's sums: cells scaled, means out of bounds, mass left over by rounding, and then
        the mass that has come in by each entry of `Operator.inflows`.
    kept : Field
        The weights of the integral that is kept.
    """

    def __init__(
        self,
        mass: Mass,
        method: DDG,
        bounds_at: str,
        walls: WallWeights | None = None,
        *,
        accounts: int = 0,
        scale_only: bool = False,
    ) -> None:
        self._nearest = not scale_only and bounds_at != "test_set"
        self._walls = walls
        self.mass, self.cells, self.method, self.bounds_at = mass, mass.cells, method, bounds_at
        self.gamma, self.excess = Field(self.cells, self.cells.dim), Field(self.cells, 1)
        self.counts = Field(self.cells, 1)
        self.bounds = Limits()
        self.underflow = Underflow(self.cells.comm)
        self._settings, self.tally = np.array([*self.bounds, 0, 0, 0]), np.zeros(3 + accounts)
        self._all = np.arange(self.cells.count, dtype=np.int32)
        # `struct limiter` in limiter.c
        words = [mass.weights.address, 0, walls.shares.address if walls else 0, accounts]
        words += [field.address for field in (self.gamma, self.excess, self.counts)]
        words += [self._settings.ctypes.data, self.tally.ctypes.data]
        self._data = np.array(words, dtype=np.uintp)
        self._address = self._data.ctypes.data
        self.heed_walls(True)
        self.refresh()

    def heed_walls(self, heed: bool) -> None:
        """Say whether mass may pass through the walls, as it may not in a state that is given."""
        self.kept = self._walls.kept if heed and self._walls else self.mass.weights
        self._data[1] = self.kept.address

    def refresh(self) -> None:
        """Collective. Choose γ for the present weight."""
        cells, method = self.cells, self.method
        if method.gamma is None:
            for rows, density in self.mass.densities():
                moments = line_moments(density, self.mass.rule, cells.dim)
                self.gamma.owned[rows] = choose_gamma(moments, method.beta1)
        else:
            # A cell's own axes may point either way, so γ is measured towards growing x, y or z.
            tangents = cells.shapes.tangents(self._all)
            leading = np.argmax(abs(tangents) * (1 - 1e-6 * np.arange(cells.dim)), axis=2)
            signs = np.sign(np.take_along_axis(tangents, leading[:, :, None], axis=2)[:, :, 0])
            self.gamma.owned[:] = method.gamma * signs
        self._centred = not cells.any(self.gamma.owned)
        self._limit = self._kernel("limit", self.bounds_at)
        self._survey = self._kernel("survey", "test_set")

    def _kernel(self, name: str, bounds_at: str) -> Callable[..., int]:
        cells, pointers = self.cells, 3 + (name == "survey")
        nearest = self._nearest and name == "limit"
        points = self.method.lobatto_points
        source = limiter_source(cells.dim, bounds_at, points, self._centred, nearest)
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
        # The kernel divides by violations beyond this, so it must be a normal number.
        slight = max(ROUNDING * survey.extent.size, _SMALLEST)
        self._settings[2:] = self.rounding, ROUNDING * survey.size, slight

    @logged("MPSLimit")
    def __call__(self, state: Field, chosen: np.ndarray | None = None) -> None:
        """Limit the `chosen` owned cells, or all."""
        chosen = self._all if chosen is None else np.ascontiguousarray(chosen, dtype=np.int32)
        self._run(self._limit, chosen.ctypes.data, len(chosen), state)

    @logged("MPSLimit")
    def on_suspects(self, state: Field, operator: Operator) -> None:
        """Limit the cells that the operator's last stage has listed."""
        self._run(self._limit, operator.suspects_address, operator.suspect_count, state)

    def survey(self, state: Field, bounds_at: str = "test_set") -> Survey:
        """Collective. The range of `state` on the test sets, or elsewhere, and its mass."""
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
        cells, (low, high), slack = self.cells, self.bounds, 10 * self.rounding
        _, means = self.mass.means(state.all, slice(cells.count))
        outside = (means < low - slack) | (means > high + slack)
        if cells.any(outside):
            message = (
                f"{name} has a mean outside the bounds {self.bounds.for_user()} in {{where}}; the "
                f"means run from {cells.min(means):.15g} to {cells.max(means):.15g}. Scaling "
                f"cannot mend that without losing mass. {remedy}"
            )
            refuse_at(cells, cells.volumes(), outside, message)
