"""Compiles the kernels of a form into the sweep, feeds them their data and runs them."""

import ctypes
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from ... import _firedrake
from ..._types import Expr
from ...element.contraction import c_array
from ...events import logged
from ...mesh.cells import Field, Sites
from ...pointwise.dependencies import Changes, depends_on, inputs
from ...pointwise.instructions import aligned
from ...problem.limits import Limits
from ...space.discretisation import Discretisation
from ...space.forms import Forms
from ...space.mass import Mass
from ..base import MOST_OTHERS, NO_SCREEN, Operator
from ..c_source import c_source
from .kernel import cheapest_kernel
from .schedule import DATA, FINISH, Schedule
from .storage import CHUNK, shared_places

#: In place of the number of suspects so far, this tells the sweep to begin a new stage.
_AFRESH = -1


class _Part(NamedTuple):
    """An integrand, and the sites of one kind where it is integrated."""

    integrand: Expr
    sites: Sites
    kind: int | None

    @property
    def sides(self) -> int:
        """0 for cells, 1 for walls and 2 for facets."""
        return len(self.sites.cells) if self.sites.on_face else 0


class TunedOperator(Operator):
    """Evaluates a stage in one sweep of C.

    The constructor raises `Unsupported`, on every rank, for a form that it cannot take.
    """

    name = "tuned"

    def __init__(self, space: Discretisation, mass: Mass, forms: Forms) -> None:
        super().__init__(space, mass, forms)
        cells = self.cells
        u = space.problem.u
        self._companions = companions = space.problem.companions
        parts = self._parts()
        moving = u, space.changing, companions.functions
        self.kernels = [
            cheapest_kernel(cells, part.integrand, mass.rule, part.sides, part.kind, *moving)
            for part in parts
        ]
        source = self._source()
        library = _firedrake.load_library(source, cells.comm)
        self.lanes = library.lanes()
        self._sweep = library.sweep
        self._sweep.argtypes = [ctypes.c_void_p, *[ctypes.c_int] * 3, *[ctypes.c_void_p] * 5]
        self._schedule = schedule = Schedule(cells, [part.sites for part in parts], self.lanes)
        for number, part in enumerate(parts):
            if part.sides == 1:
                schedule.book(number, space.problem.accounts.of)
        # `struct numbers` in sweep.c: keep, factor, the screen's two ends, weights and constants.
        self._numbers = np.zeros(4 + MOST_OTHERS + len(space.changing))
        # The first of the changing constants is the time, which each stage is given.
        self._constants = [constant.values() for constant in space.changing[1:]]
        #: The stored values and the scalars of each kernel, and then of the inverse mass.
        self.data: list[Any] = [None] * (len(parts) + 1)
        orders = cells.element.node_orders.astype(np.int32)
        self._shown = np.zeros(len(companions), dtype=np.uintp)
        # These follow `struct plan` in sweep.c, which holds only their addresses.
        self._arrays = [
            aligned((2 + len(companions)) * cells.nodes, schedule.columns),  # workspace
            schedule.table,
            schedule.place,
            orders * self.lanes,  # order
            orders * schedule.columns,  # row
            self._numbers,
            self._found,
            self.suspects,
            np.ones(schedule.columns // self.lanes, dtype=np.int8),  # activity
            self._shown,
        ]
        head = [schedule.columns, len(self.inflows), *(array.ctypes.data for array in self._arrays)]
        self._plan = np.array(head + [0, 0, 0] * len(self.data), dtype=np.uintp)
        #: The plan's three words for each entry of `data`: stored, scalars and streamed.
        self._plan_data = self._plan[len(head) :].reshape(-1, 3)
        self._address = self._plan.ctypes.data
        self._weight_inputs = inputs(space.problem.weight)
        self._rows = len(schedule.table)
        #: For each entry of `data` that is out of date, what has changed.
        self._stale = {number: Changes() for number in range(len(self.data))}
        #: The kernels of which some batches, on some rank, share their data.
        self._sharing: set[int] = set()
        #: The sites in the lanes of a kernel's data, and which lanes count.
        self._pool_sites: dict[int, tuple[Sites, np.ndarray]] = {}

    def _parts(self) -> list[_Part]:
        """The distinct integrands. The first is the sum of all those on cells."""
        cells, forms = self.cells, self.forms
        parts = []
        in_cells = ufl.zero()
        for form in [forms.interior, *forms.walls]:
            places: dict[Expr, list[Sites]] = {}
            for integral in form.integrals() if form is not None else ():
                if integral.integral_type() == "cell":
                    in_cells += integral.integrand()
                else:
                    places.setdefault(integral.integrand(), []).append(self._sites(integral))
            for integrand, sites in places.items():
                by_kind = cells.by_kind(functools.reduce(operator.add, sites))
                parts += [
                    _Part(integrand, own, kind)
                    for kind, own in by_kind.items()
                    if len(by_kind) == 1 or cells.any(len(own))
                ]
        return [_Part(in_cells, cells.volumes(), None), *parts]

    def _sites(self, integral: ufl.Integral) -> Sites:
        cells = self.cells
        kind = integral.integral_type()
        tag = integral.subdomain_id()
        if kind.endswith(("top", "bottom")):
            return cells.walls(kind.rpartition("_")[2])
        if kind.startswith("exterior"):
            return cells.walls("on_boundary" if tag == "everywhere" else tag)
        facets = cells.facets(once=True)
        if not cells.mesh.extruded:
            return facets
        faces = cells.element_faces(facets.cells[0], facets.frames[0])
        horizontal = faces >= cells.element.face_count - 2
        return facets[horizontal == kind.endswith("horiz")]

    def _source(self) -> str:
        table = " ".join(
            f"X({k}, {kernel.sides}, {len(kernel.stored)}, {kernel.vanishes:d}, "
            f"{kernel.is_coupled * len(self._companions)})"
            for k, kernel in enumerate(self.kernels)
            if k
        )
        problem = self.space.problem
        # Only a diffusivity that may degenerate can keep a region at zero for long.
        rests = depends_on(problem.diffusivity, problem.u) and self.kernels[0].vanishes
        settings = {
            "RESTS": int(rests and not self._companions),
            "COMPANIONS": len(self._companions),
            "DENSE": int(self.mass.dense),
            "OTHERS": MOST_OTHERS,
            "KERNELS": len(self.kernels),
            "CELL_STORED": len(self.kernels[0].stored),
            "FACE_KERNELS(X)": table,
        }
        kernels = "\n".join(kernel.source(f"kernel_{k}") for k, kernel in enumerate(self.kernels))
        if self.mass.reference is not None:
            settings["REFERENCE"] = c_array(self.mass.reference)
        return c_source(self.cells.element, settings, kernels, __package__, "sweep.c")

    def refresh(self, changes: Changes) -> None:
        for number, kernel in enumerate(self.kernels):
            if changes.touch(kernel.inputs):
                self._stale[number] = self._stale.get(number, Changes()) | changes
        if changes.touch(self._weight_inputs):
            self._stale[len(self.kernels)] = Changes()

    def _renew(self, number: int, changes: Changes) -> None:
        """Collective. Bring a kernel's fixed data up to date, or after the last one M's inverse."""
        if number == len(self.kernels):
            self._store_inverse_mass()
        elif self.data[number] is None:
            self._store(number)
        elif number in self._sharing and changes.touch(self.kernels[number].fields):
            # Batches that were equal may no longer be.
            self._store(number)
        else:
            pool, scalars = self.data[number]
            scalars[:] = self.kernels[number].scalars()
            if number not in self._pool_sites:
                _, sites, valid = self._schedule.of_kind(number)
                self._pool_sites[number] = sites, valid
            self.kernels[number].update(changes, *self._pool_sites[number], pool)

    def _store(self, number: int) -> None:
        """Collective. Work out all of a kernel's fixed data."""
        self.data[number] = None
        kernel = self.kernels[number]
        lanes = self.lanes
        rows, sites, valid = self._schedule.of_kind(number)
        places = np.arange(len(rows))
        if kernel.shared:
            chosen, places = shared_places(kernel.ingredients(sites, valid, lanes), len(rows))
            own = (lanes * chosen[:, None] + np.arange(lanes)).ravel()
            sites = sites[own]
            valid = valid[own]
            self._sharing.discard(number)
            self._pool_sites.pop(number, None)
            if self.cells.any(len(chosen) < len(rows)):
                self._sharing.add(number)
                self._pool_sites[number] = sites, valid
        pool = aligned(len(sites) // lanes, len(kernel.stored), lanes)
        kernel.fill(sites, valid, pool)
        self._hand_over(number, rows, places, pool, kernel.scalars())

    def _store_inverse_mass(self) -> None:
        number = len(self.kernels)
        self.data[number] = None
        rows, sites, _ = self._schedule.of_kind(FINISH)
        size = self.cells.nodes**2 if self.mass.dense else self.cells.nodes
        batches = sites.cells[0].reshape(-1, self.lanes)
        step = CHUNK // self.lanes

        def chunks(batches: np.ndarray) -> Iterator[np.ndarray]:
            for first in range(0, len(batches), step):
                inverse = self.mass.inverse(batches[first : first + step].ravel())
                yield inverse.reshape(-1, self.lanes, size).swapaxes(1, 2)

        chosen = places = np.arange(len(rows))
        if self.cells.shapes.repeat:
            chosen, places = shared_places(chunks(batches), len(rows))
        pool = aligned(len(chosen), size, self.lanes)
        for k, chunk in enumerate(chunks(batches[chosen])):
            pool[k * step : (k + 1) * step] = chunk
        self._hand_over(number, rows, places, pool, np.zeros(1))

    def _hand_over(
        self,
        number: int,
        rows: np.ndarray,
        places: np.ndarray,
        pool: np.ndarray,
        scalars: np.ndarray,
    ) -> None:
        """Tell the sweep where the data are for some `rows` of its table."""
        self._schedule.table[rows, DATA] = places
        self.data[number] = pool, scalars
        # If most batches have data of their own, the sweep fetches the next one's ahead.
        streamed = 2 * len(pool) > len(rows)
        self._plan_data[number] = pool.ctypes.data, scalars.ctypes.data, streamed

    @logged("MPSStage")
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
        if self.space.moving_features:
            self.refresh(self.space.at_time(time))
        while self._stale:
            number = min(self._stale)
            self._renew(number, self._stale[number])
            del self._stale[number]
        weights = [0.0] * MOST_OTHERS
        addresses = [out.address, y.address] + [0] * MOST_OTHERS
        for k, (weight, other) in enumerate(others):
            weights[k] = weight
            addresses[2 + k] = other.address
        constants = [values[0] for values in self._constants]
        self._numbers[:] = keep, factor, *screen, *weights, time, *constants
        for k, companion in enumerate(self._companions):
            self._shown[k] = companion.shown.address
        plan = self._address
        rows = self._rows
        if self.cells.comm.size == 1:
            self.suspect_count = self._sweep(plan, 0, rows, _AFRESH, *addresses)
            return
        # The rows that need no ghost are swept while the ghosts are on their way.
        _firedrake.halo_begin(y.dat)
        count = self._sweep(plan, 0, self._schedule.independent, _AFRESH, *addresses)
        _firedrake.halo_end(y.dat)
        self.suspect_count = self._sweep(plan, self._schedule.independent, rows, count, *addresses)
