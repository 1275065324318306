"""A cheap local measure of how fast each cell's fastest mode is."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import ufl

from .._types import Expr
from ..pointwise.dependencies import depends_on, derivative, inputs, is_zero
from ..pointwise.sampler import Map, Sampler
from ..pointwise.symbols import Symbol
from ..problem.companions import Corner
from ..problem.conditions import Dirichlet, Outflow
from ..problem.limits import Limits
from ..space.discretisation import Discretisation

DIFFUSION, CONVECTION, REACTION = range(3)
#: A state keeps this part of the range of u from a jump in A. Probes of the Jacobian go less far.
_CLEAR_OF_JUMP = 1e-4
#: The inverse step for an eigenvalue of size 1: SSP(3,3) is stable to 2.5 on the real axis.
PER_EIGENVALUE = 0.4
#: The same for the penalty term's eigenvalue, with a quarter more for the other diffusive terms.
_PER_PENALTY = 0.5
#: A cell counts as stiff from this part of the largest rate. Below it, it cannot set the step.
_STIFF = 0.25
#: A nonlinear problem is looked at for so many equally spaced values of u, and at known peaks.
_LEVELS = 9
#: An eigenvalue of A is taken to be at least this part of the largest, which is its rounding...
_ROUNDING = 1e-15
#: ...and at least this, so that v²/A stays finite where A vanishes.
_LEAST_DIFFUSIVITY = 1e-200


class Rates(NamedTuple):
    """Rough inverse steps for SSP(3,3), at each of some cases (constant state, time).

    Attributes
    ----------
    cells : array [case, owned cell]
        The sum over the three processes.
    largest : array [case, process]
        Each process's largest rate on the whole mesh.
    corner
        The values of other species at which they are largest.
    """

    cases: list[tuple[float, float]]
    cells: np.ndarray
    largest: np.ndarray
    corner: Corner = ()


class Stiffness:
    """Tells when and by how much the spectrum has moved. Its size comes from `spectrum`.

    Attributes
    ----------
    nonlinear, changes_in_time
        Whether the Jacobian depends on u, and on t.
    coupling_changes
        Whether its part for other species depends on t.
    inputs
        The user's `Function`s and `Constant`s on which it depends.
    """

    def __init__(self, space: Discretisation, capacity: Expr | None = None) -> None:
        """`capacity` stands in place of the weight."""
        problem = space.problem
        self._weight = weight = problem.weight if capacity is None else capacity
        u = problem.u
        self._companions = companions = problem.companions
        self._space = space
        self._cells = problem.cells
        self._parts = [
            problem.diffusivity,
            derivative(problem.flux, u),
            derivative(problem.source, u),
        ]
        slopes = [
            (derivative(space.fluxes.inflow(condition, clip=False), u), walls)
            for condition, walls in zip(problem.bcs, problem.walls, strict=True)
            if not isinstance(condition, (Dirichlet, Outflow))
        ]
        slopes = [(slope, walls) for slope, walls in slopes if not is_zero(slope)]
        every = [*self._parts, weight, *[slope for slope, _ in slopes]]
        self.nonlinear = companions.nonlinear or any(depends_on(part, u) for part in every)
        self._own_inputs = inputs(*every)
        # The slopes in other species belong to the Jacobian too.
        coupling = [
            part if one.varies else derivative(part, one.function)
            for one in companions
            for part in problem.expressions
            if depends_on(part, one.function)
        ]
        every += coupling
        self.coupling_changes = any(depends_on(part, problem.t) for part in [*coupling, weight])
        self.changes_in_time = any(depends_on(part, problem.t) for part in every)
        self.inputs = inputs(*every, besides=(u, problem.t))
        scaled = [part / weight for part in self._parts]
        self._scaled = [*scaled, Map.INVERSE]
        #: The processes that the problem has.
        self._present = [k for k, part in enumerate(self._parts) if not is_zero(part)]
        self._in_cells = problem.sampler(self._scaled, space.rule, then=self._at_point)
        self._on_walls = [
            (problem.sampler([abs(slope) / weight, Map.OUTWARD], space.rule, True), walls)
            for slope, walls in slopes
        ]

    def _at_point(
        self, a: Any, velocity: np.ndarray, slope: Symbol, inverse: np.ndarray
    ) -> list[list[Symbol]]:
        """What the rate of each process is proportional to."""
        slopes, shares = self._cells.element.slopes
        gradients = slopes @ inverse
        conormals = gradients @ a if np.ndim(a) else gradients
        diffusion = shares @ (conormals * gradients).sum(axis=1) * (1 if np.ndim(a) else a)
        convection = shares @ abs(gradients @ velocity)
        rates = diffusion, convection, abs(slope)
        return [[rates[process] for process in self._present]]

    @functools.cached_property
    def _where_defined(self) -> Sampler:
        """`valid_range` has slack, so a coefficient may be undefined at its ends."""

        def defined(*values: Any) -> list[list[Symbol]]:
            return [[rate.finite_or(0) for rate in self._at_point(*values)[0]]]

        return self._space.problem.sampler(self._scaled, self._space.rule, then=defined)

    def cases(self, valid_range: Limits, times: tuple[float, ...]) -> list[tuple[float, float]]:
        """The pairs of a constant u and a time at which the rates are taken."""
        levels = [0.0]
        if self.nonlinear:
            kirchhoff = self._space.kirchhoff
            even = np.linspace(*valid_range, _LEVELS)
            # The operator has no Jacobian on a jump of A, and the peaks stand in for such states.
            distances = abs(np.subtract.outer(even, kirchhoff.jumps)).min(axis=1, initial=np.inf)
            even = even[distances >= _CLEAR_OF_JUMP * valid_range.width]
            # `float` of a Constant goes through UFL, and would take longer than all the rest.
            peaks = [peak.values().item() for peak in self._space.fluxes.peaks]
            fastest = [peak for peak in peaks if valid_range.holds((peak, peak))]
            levels = list(dict.fromkeys([*kirchhoff.peaks, *sorted([*even.tolist(), *fastest])]))
        return list(itertools.product(levels, times if self.changes_in_time else times[:1]))

    def rates(self, valid_range: Limits, times: tuple[float, ...], reacting: bool = True) -> Rates:
        """Collective. Without `reacting`, the source is left out."""
        corners = self._companions.corners(self._own_inputs)
        found = (
            self._rates(valid_range, times, reacting)._replace(corner=corner) for corner in corners
        )
        return max(found, key=lambda rates: rates.largest.sum(axis=1).max())

    def _rates(self, valid_range: Limits, times: tuple[float, ...], reacting: bool) -> Rates:
        cells = self._cells
        element = cells.element
        cases = self.cases(valid_range, times)
        at = tuple(np.array(cases).T)
        on_walls = np.zeros((len(cases), cells.count))
        for sampler, walls in self._on_walls:
            slope, outward = sampler(walls, *at)
            per_width = np.linalg.norm(outward, axis=0)
            rate = np.fmax.reduce(slope * per_width, axis=-1)
            rate *= PER_EIGENVALUE * element.trace_constant
            np.add.at(on_walls.T, walls.cells[0], np.nan_to_num(rate.T))
        (worst,) = self._in_cells.largest(cells.volumes(), *at)
        if cells.any(not np.isfinite(worst.sum())):
            (worst,) = self._where_defined.largest(cells.volumes(), *at)
        factors = {
            DIFFUSION: _PER_PENALTY * element.penalty_radius * self._space.penalty.in_cells,
            CONVECTION: PER_EIGENVALUE * element.upwind_radius,
            REACTION: PER_EIGENVALUE * reacting,
        }
        total = on_walls
        largest = np.zeros((len(cases), 3))
        if self._on_walls:
            largest[:, DIFFUSION] = on_walls.max(axis=-1, initial=0)
        for process, rates in zip(self._present, worst, strict=True):
            rates *= factors[process]
            if process == DIFFUSION:
                # It comes first, so the total then has the walls and nothing else.
                total += np.maximum(rates, 0, out=rates)
                rates = total
            else:
                total += rates
            largest[:, process] = rates.max(axis=-1, initial=0)
        if cells.comm.size > 1:
            largest = np.max(cells.comm.allgather(largest), axis=0)
        if self._space.kirchhoff.active:
            # Of equally stiff cases the first is measured, so it must have the most stiff cells.
            stiff = cells.sum((total > _STIFF * cells.max(total)).sum(axis=1, dtype=float))
            order = np.argsort(-stiff, kind="stable")
            return Rates([cases[k] for k in order], total[order], largest[order])
        return Rates(cases, total, largest)

    def convective_step(self, cases: list[tuple[float, float]]) -> float:
        """Collective. The step 2 M / (v·A⁻¹v), beyond which forward Euler's anti-diffusion wins."""
        return min(self._convective_step(cases) for _ in self._companions.corners(self._own_inputs))

    def _convective_step(self, cases: list[tuple[float, float]]) -> float:
        a, velocity, _ = self._parts
        if is_zero(velocity):
            return np.inf
        problem = self._space.problem
        a = a if a.ufl_shape else a * ufl.Identity(self._cells.shapes.dim)
        sampler = problem.sampler([a, velocity, self._weight], self._space.rule)
        worst = [0.0]
        for _, (tensor, v, weight) in sampler.chunks(
            sampler.enough(self._cells.volumes()), *np.array(cases).T
        ):
            values, vectors = np.linalg.eigh(np.nan_to_num(np.moveaxis(tensor, (0, 1), (-2, -1))))
            along = np.einsum("...ik,i...->...k", vectors, np.nan_to_num(v)) ** 2
            values = np.maximum(values, _ROUNDING * values[..., -1:] + _LEAST_DIFFUSIVITY)
            worst.append(((along / values).sum(axis=-1) / weight).max(initial=0))
        rate = self._cells.max(worst)
        return 2 / rate if rate > 0 else np.inf
