"""Compiles the kernels of a form into the sweep, feeds them their data and runs them."""

import ctypes
import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from ... import _firedrake
from ...events import logged
from ...mesh.cells import Field, Sites
from ...pointwise.dependencies import Changes, depends_on, inputs
from ...space.discretisation import Discretisation
from ...space.mass import Mass
from ..base import MOST_OTHERS, Operator
from ..c_source import c_source
from .kernel import cheapest_kernel
from .schedule import DATA, FINISH, Schedule
from .storage import CHUNK, aligned, pack


class TunedOperator(Operator):
    """Raises `Unsupported`, on every rank, for a form that it cannot take."""

    name = "tuned"

    def __init__(self, space: Discretisation, mass: Mass) -> None:
        super().__init__(space, mass)
        cells, parts = self.cells, self._parts()
        moving = space.problem.u, space.changing
        self.kernels = [
            cheapest_kernel(cells, integrand, mass.rule, len(sites.cells) * sites.on_face, *moving)
            for integrand, sites, _ in parts
        ]
        source = self._source([account for _, _, account in parts])
        library = _firedrake.load_library(source, cells.comm)
        self.lanes = library.lanes()
        self._sweep = library.sweep
        self._sweep.argtypes = [ctypes.c_void_p, *[ctypes.c_int] * 3, *[ctypes.c_void_p] * 5]
        self._schedule = schedule = Schedule(cells, [sites for _, sites, _ in parts], self.lanes)
        self._numbers = np.zeros(4 + MOST_OTHERS + len(space.changing))
        self._constants = [constant.values() for constant in space.changing[1:]]
        #: The stored values and the scalars of each kernel, and then of the inverse mass.
        self.data: list[Any] = [None] * (len(parts) + 1)
        orders = cells.frames.permutations(3).astype(np.int32)
        self._arrays = [aligned(2 * cells.nodes, schedule.columns), schedule.table, schedule.place]
        self._arrays += [orders * self.lanes, orders * schedule.columns]
        activity = np.ones(schedule.columns // self.lanes, dtype=np.int8)
        self._arrays += [self._numbers, self._found, self.suspects, activity]
        # `struct plan` in sweep.c
        words = [
            schedule.columns,
            *(a.ctypes.data for a in self._arrays),
            *[0, 0, 0] * len(self.data),
        ]
        self._plan = np.array(words, dtype=np.uintp)
        self._address, self._rows = self._plan.ctypes.data, len(schedule.table)
        #: For each of those that is out of date, which of its stored values are.
        self._stale: dict[int, set[int]] = {number: set() for number in range(len(self.data))}

    def _parts(self) -> list[tuple[Any, Sites, int]]:
        """Each distinct integrand, where it is integrated, and its place in `inflows`."""
        cells, forms = self.cells, self.space.forms
        parts, in_cells = [], ufl.zero()
        for account, form in enumerate([forms.interior, *forms.walls]):
            places: dict[Any, list[Sites]] = {}
            for integral in form.integrals() if form is not None else ():
                if integral.integral_type() == "cell":
                    in_cells += integral.integrand()
                else:
                    places.setdefault(integral.integrand(), []).append(self._sites(integral))
            parts += [(f, functools.reduce(operator.add, at), account) for f, at in places.items()]
        return [(in_cells, cells.volumes(), 0), *parts]

    def _sites(self, integral: Any) -> Sites:
        cells, kind, tag = self.cells, integral.integral_type(), integral.subdomain_id()
        if kind.endswith(("top", "bottom")):
            return cells.walls(kind.rpartition("_")[2])
        if kind.startswith("exterior"):
            return cells.walls("on_boundary" if tag == "everywhere" else tag)
        facets = cells.facets(once=True)
        if not cells.mesh.extruded:
            return facets
        horizontal = cells.element_faces(facets.cells[0], facets.frames[0]) // 2 == cells.dim - 1
        return facets[horizontal == kind.endswith("horiz")]

    def _source(self, accounts: list[int]) -> str:
        table = " ".join(
            f"X({k}, {kernel.sides}, {len(kernel.stored)}, {account}, {kernel.vanishes:d})"
            for k, (kernel, account) in enumerate(zip(self.kernels, accounts, strict=True))
            if k
        )
        problem = self.space.problem
        # Only a diffusivity that may degenerate can keep a region at zero for long.
        rests = depends_on(problem.diffusivity, problem.u) and self.kernels[0].vanishes
        settings = {
            "RESTS": int(rests),
            "DIAGONAL": int(self.mass.diagonal),
            "OTHERS": MOST_OTHERS,
            "KERNELS": len(self.kernels),
            "ACCOUNTS": len(self.inflows),
            "CELL_STORED": len(self.kernels[0].stored),
            "FACE_KERNELS(X)": table,
        }
        kernels = "\n".join(kernel.source(f"kernel_{k}") for k, kernel in enumerate(self.kernels))
        return c_source(self.cells.dim, settings, kernels, __package__, "sweep.c")

    def refresh(self, changes: Changes) -> None:
        for number, kernel in enumerate(self.kernels):
            if changes.touch(kernel.inputs):
                self._stale.setdefault(number, set()).update(kernel.touched_by(changes))
        if changes.touch(inputs(self.space.problem.weight)):
            self._stale[len(self.kernels)] = set()

    def _store(self, number: int) -> None:
        """Collective. Work out a kernel's fixed data, or after the last one the inverse mass."""
        self.data[number] = None
        if number < len(self.kernels):
            kernel = self.kernels[number]
            size, shared = len(kernel.stored), kernel.shared
            rows, sites, valid = self._schedule.of_kind(number)
            chunks, scalars = kernel.values(sites, valid, [*range(size)]), kernel.scalars()
        else:
            rows, sites, _ = self._schedule.of_kind(FINISH)
            size, shared = self.cells.nodes ** (2 - self.mass.diagonal), self.cells.shapes.repeat
            parts = (sites.cells[0, k : k + CHUNK] for k in range(0, len(sites), CHUNK))
            chunks, scalars = (self.mass.inverse(p).reshape(-1, size).T for p in parts), np.zeros(1)
        pool, self._schedule.table[rows, DATA] = pack(chunks, len(rows), size, self.lanes, shared)
        self.data[number] = pool, scalars
        entry = pool.ctypes.data, scalars.ctypes.data, 2 * len(pool) > len(rows)
        self._plan[-3 * len(self.data) :].reshape(-1, 3)[number] = entry

    def _update(self, number: int, which: list[int]) -> None:
        """Collective. Work out some of a kernel's stored values again, where none are shared."""
        kernel, (pool, scalars), first = self.kernels[number], self.data[number], 0
        scalars[:] = kernel.scalars()
        _, sites, valid = self._schedule.of_kind(number)
        for values in kernel.values(sites, valid, which) if which else ():
            batches = values.reshape(len(which), -1, self.lanes).swapaxes(0, 1)
            pool[first : first + len(batches), which] = batches
            first += len(batches)

    @logged("MPSStage")
    def stage(
        self,
        out: Field,
        y: Field,
        time: float,
        factor: float,
        others: Sequence[tuple[float, Field]] = (),
        keep: float = 1.0,
    ) -> None:
        if self.space.moving_features:
            self.refresh(self.space.at_time(time))
        while self._stale:
            number = min(self._stale)
            if number < len(self.kernels) and self.data[number] and not self.kernels[number].shared:
                self._update(number, sorted(self._stale[number]))
            else:
                self._store(number)
            del self._stale[number]
        weights, states = [0.0] * MOST_OTHERS, [0] * MOST_OTHERS
        for k, (weight, other) in enumerate(others):
            weights[k], states[k] = weight, other.address
        constants = [values[0] for values in self._constants]
        self._numbers[:] = keep, factor, *self.screen, *weights, time, *constants
        plan, rows, addresses = self._address, self._rows, (out.address, y.address, *states)
        if self.cells.comm.size == 1:
            self.suspect_count = self._sweep(plan, 0, rows, -1, *addresses)
            return
        _firedrake.halo_begin(y.dat)
        count = self._sweep(plan, 0, self._schedule.independent, -1, *addresses)
        _firedrake.halo_end(y.dat)
        self.suspect_count = self._sweep(plan, self._schedule.independent, rows, count, *addresses)
