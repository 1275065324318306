"""The equation that the user wants solved."""

import copy
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from .._types import Coefficient, Constant, Expr, Function
from ..element import Points
from ..errors import InputError, InputTypeError, checked_keywords, real
from ..mesh.cells import Sites
from ..mesh.nodal import NodalValues
from ..pointwise.dependencies import Watch, depends_on, inputs
from ..pointwise.sampler import Sampler
from . import coefficients
from .accounts import Accounts
from .boundary_names import resolved
from .companions import Companions
from .conditions import Condition, Neumann, as_list
from .initial import Projection, fingerprint, project
from .limits import EMPTY, Limits
from .mesh_checks import checked_cells, refuse_at
from .value_checks import ValueChecks, requirements_in_cells, requirements_on_walls


class ConvectionDiffusionProblem:
    """M(x) u_t + div f = div(A ∇u) + s, with boundary conditions and an initial state.

    Each coefficient is a number, a `Constant`, a `Function` or a UFL expression in x, t and u.
    What is assigned to a `Constant` or a `Function` between steps counts in the next step.

    Parameters
    ----------
    u : firedrake.Function
        The unknown, in DG or DQ of degree 1 to 4. Steppers update it in place.
    diffusivity
        A: a non-negative scalar, or a symmetric positive semi-definite matrix.
    flux
        f: a vector, such as ``u * velocity``. In 1D it may be a scalar.
    weight
        M: a positive scalar that depends on x alone. By default it is 1.
    storage : optional
        b: a scalar that increases with u. ∂b/∂t then stands in place of M u_t.
    source
        s: a scalar.
    bcs : sequence of Dirichlet, Neumann, Robin or Outflow
        Nothing crosses a boundary that has no condition.
    t : firedrake.Constant, optional
        The time in the coefficients. A run starts at its value and keeps it current.
    initial : optional
        Projected into `u` now, with weight M. Without it, `u` is taken as it is.
    """

    @checked_keywords
    def __init__(
        self,
        u: Function,
        *,
        diffusivity: Coefficient = 0,
        flux: Coefficient | None = None,
        weight: Coefficient | None = None,
        storage: Coefficient | None = None,
        source: Coefficient | None = None,
        bcs: Iterable[Condition] | Condition | None = (),
        t: Constant | None = None,
        initial: Coefficient | None = None,
    ) -> None:
        if not isinstance(u, fd.Function):
            raise InputTypeError(
                f"u is a {type(u).__name__}; give Function(FunctionSpace(mesh, 'DG', 2))."
            )
        if t is not None and not (isinstance(t, fd.Constant) and not t.ufl_shape):
            raise InputTypeError(f"t is a {type(t).__name__}; give a scalar Constant(start_time).")
        self.u = u
        self.t = fd.Constant(0.0) if t is None else t
        real("t", self.t)
        self.has_own_clock = t is not None
        #: The other species in the coefficients. Only a stepper's own copy has any.
        self.companions = Companions()
        self.cells = cells = checked_cells(u.function_space())
        self.nodal = NodalValues(u.function_space(), cells)
        plain = functools.partial(coefficients.plain, u=u)
        self.diffusivity = plain(
            "The diffusivity", coefficients.diffusivity(diffusivity, cells.shapes.dim)
        )
        self.flux = plain("The flux", coefficients.flux(flux, cells.shapes.dim))
        self.source = plain("The source", coefficients.source(source))
        if weight is not None and storage is not None:
            raise InputError("Give weight or storage, not both. weight=M is storage=M * u.")
        #: b, or None. With it, the weight is 1.
        self.storage: Expr = None
        if storage is not None:
            self.storage = plain("The storage", coefficients.scalar("The storage", storage))
            coefficients.check_storage(self.storage, u, self.t)
        weight = 1 if weight is None else weight
        self.weight = plain("The weight", coefficients.scalar("The weight", weight))
        if depends_on(self.weight, u, self.t):
            raise InputError(
                "The weight depends on u or t, but it may depend on x alone. For a capacity c(u), "
                "give the enthalpy, the integral of c, as `storage`."
            )
        self.bcs = tuple(map(self._checked_condition, as_list(bcs)))
        #: The faces of each condition, and those that have none.
        self.walls, self.closed_walls = self._find_walls()
        self.accounts = Accounts(cells, self.bcs)
        self.check_values = self._value_checks()
        self.check_values()
        self._coordinates = Watch([cells.mesh.coordinates], cells.comm)
        self.projection: Projection | None = None
        self._initial: tuple[Expr, Watch] | None = None
        if initial is not None:
            initial = coefficients.scalar("The initial state", initial)
            initial = plain("The initial state", initial, u=fd.Function(cells.constants), once=True)
            if storage is not None:
                self._initial = initial, Watch(inputs(initial), cells.comm)
            values, self.projection = project(cells, initial, self.weight)
            self.nodal.write(u, values)
            self._fingerprint = fingerprint(u)

    def _value_checks(self) -> ValueChecks:
        requirements = requirements_in_cells(self.weight, self.diffusivity, self.flux, self.source)
        for condition, walls in zip(self.bcs, self.walls, strict=True):
            requirements += requirements_on_walls(condition, walls)
        return ValueChecks(self.cells, self.u, self.t, requirements)

    def rewritten(
        self, rewrite: Callable[[Expr], Expr], t: Constant, companions: Companions | None = None
    ) -> "ConvectionDiffusionProblem":
        """Collective. A copy for the same u on the clock `t`, with each coefficient rewritten."""
        other = copy.copy(self)
        other._rewrite(rewrite, t, Companions() if companions is None else companions)
        return other

    def _rewrite(
        self, rewrite: Callable[[Expr], Expr], t: Constant, companions: Companions
    ) -> None:
        self.t = t
        self.companions = companions
        self.weight = rewrite(self.weight)
        self.storage = None if self.storage is None else rewrite(self.storage)
        self.diffusivity = rewrite(self.diffusivity)
        self.flux = rewrite(self.flux)
        self.source = rewrite(self.source)
        self.bcs = tuple(
            wall.with_data({name: rewrite(value) for name, value in wall.data.items()})
            for wall in self.bcs
        )
        self.check_values = self._value_checks()
        vars(self).pop("_levels", None)

    def _checked_condition(self, condition: object) -> Condition:
        if isinstance(condition, fd.DirichletBC):
            raise InputTypeError(
                "Firedrake's DirichletBC has no nodes on a discontinuous space and would do "
                "nothing. Use firedrake_mpsdg.Dirichlet(value, sub_domain)."
            )
        if not isinstance(condition, Condition):
            raise InputTypeError(
                f"bcs holds a {type(condition).__name__}; use Dirichlet, Neumann, Robin or Outflow."
            )
        data = {
            name: coefficients.plain(f"The {name} of {condition}", value, self.u, on_wall=True)
            for name, value in condition.data.items()
        }
        condition = condition.with_data(data)
        if condition.level is not None and depends_on(condition.level, self.u):
            raise InputError(
                f"The boundary value of {condition} depends on u. Use Neumann for that."
            )
        return resolved(condition, self.cells)

    def _find_walls(self) -> tuple[list[Sites], Sites]:
        """Collective. The faces of each condition, and the boundary faces that have none."""
        cells = self.cells
        free = cells.neighbour[: cells.count] < 0
        walls = []
        for condition in self.bcs:
            parts = []
            for name in condition.tags:
                part = cells.walls(name)
                parts.append(part)
                if not cells.any(len(part)):
                    raise InputError(
                        f"{condition}: no boundary facet has the tag {name!r}. It is periodic or "
                        "marks interior facets; leave it out."
                    )
                if cells.any(~free[cells.index(part)]):
                    raise InputError(
                        f"{condition}: {name!r} overlaps a boundary that already has a condition. "
                        "Give each facet one condition."
                    )
                free[cells.index(part)] = False
            walls.append(functools.reduce(operator.add, parts))
        return walls, cells.faces(free)

    @property
    def solution(self) -> Function:
        """The `Function` that the user holds: `u`, unless a subclass changes the variable."""
        return self.u

    def read_solution(self) -> None:
        """Collective. Make `u` follow what the user has assigned to `solution`."""

    def write_solution(self) -> None:
        """Collective. Make `solution` follow `u`."""

    @property
    def expressions(self) -> list[Expr]:
        """All the coefficients and boundary data."""
        data = [value for condition in self.bcs for value in condition.data.values()]
        return [self.stored, self.diffusivity, self.flux, self.source, *data]

    @property
    def gains(self) -> list[Expr]:
        """The source, and the inflow of each Neumann wall."""
        return [self.source, *(wall.inflow for wall in self.bcs if isinstance(wall, Neumann))]

    @property
    def stored(self) -> Expr:
        """The coefficient of the term in time: the storage if there is one, else the weight."""
        return self.weight if self.storage is None else self.storage

    @functools.cached_property
    def depends_on_time(self) -> bool:
        """Whether any coefficient or boundary datum holds t."""
        return any(depends_on(part, self.t) for part in self.expressions)

    def inputs(self) -> list[Function | Constant]:
        """The user's `Function`s and `Constant`s in them, other than the unknowns and `t`."""
        ours = self.u, self.t, *self.companions.functions, *self.companions.constants
        return inputs(*self.expressions, besides=ours)

    def sampler(
        self,
        expressions: Sequence[Expr],
        points: Points,
        on_face: bool = False,
        then: Callable[..., Sequence[Any]] | None = None,
    ) -> Sampler:
        """A sampler of `expressions` at chosen constant values of u and at chosen times."""
        return Sampler(
            self.cells, expressions, points, on_face=on_face, unknown=self.u, time=self.t, then=then
        )

    def state_range(self) -> Limits:
        """Collective. The range of the nodal values of `u`, which must be finite."""
        cells = self.cells
        values = self.nodal.read(self.u)
        message = "u is NaN or infinite in {where}. Assign finite values to it."
        refuse_at(cells, cells.volumes(), ~np.isfinite(values).all(axis=1), message)
        return Limits(cells.min(values), cells.max(values))

    def data_range(
        self, times: ArrayLike | None = None, kind: type[Condition] = Condition
    ) -> Limits:
        """Collective. The range of the Dirichlet values and Robin ambients, now or at `times`."""
        low, high = EMPTY
        for condition, sampler, walls in self._levels:
            if isinstance(condition, kind):
                for _, (values,) in sampler.chunks(sampler.enough(walls), time=times):
                    values = values[np.isfinite(values)]
                    low = values.min(initial=low)
                    high = values.max(initial=high)
        return Limits(self.cells.min(low), self.cells.max(high))

    @functools.cached_property
    def _levels(self) -> list[tuple[Condition, Sampler, Sites]]:
        points = self.cells.element.bounded_points
        return [
            (condition, self.sampler([condition.level], points, on_face=True), walls)
            for condition, walls in zip(self.bcs, self.walls, strict=True)
            if condition.level is not None
        ]

    def holds_projection(self) -> bool:
        """Collective. Whether `u` is still as `initial` left it."""
        return self.projection is not None and not self.cells.any(
            fingerprint(self.u) != self._fingerprint
        )

    def unchanged_initial(self) -> Expr | None:
        """Collective. Under a storage law: `initial`, if all in it is as when it was projected."""
        return self._initial[0] if self._initial and not self._initial[1].changes() else None

    def check_mesh_unmoved(self) -> None:
        """Collective. Refuse to go on if the mesh has moved, since its geometry is cached."""
        if self._coordinates.changes():
            raise InputError(
                "The mesh has moved since the problem was made. Move it first, or make a new "
                "problem and stepper."
            )


def checked_problem(problem: object) -> ConvectionDiffusionProblem:
    if not isinstance(problem, ConvectionDiffusionProblem):
        raise InputTypeError(
            f"problem is a {type(problem).__name__}; give ConvectionDiffusionProblem(u, ...), "
            "or for several species a list of them."
        )
    problem.check_mesh_unmoved()
    return problem
