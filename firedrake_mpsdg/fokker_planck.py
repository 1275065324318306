"""The Fokker–Planck equation, as weighted diffusion."""

import math
from collections.abc import Iterable

import firedrake as fd
import numpy as np

from ._types import Coefficient, Constant, Expr, Function
from .bounds.cell_limiter import ROUNDING, CellLimiter
from .errors import InputError, InputTypeError, checked_keywords
from .mesh.cells import Field
from .mesh.nodal import NodalValues
from .pointwise.dependencies import Watch, depends_on, inputs, substitute
from .pointwise.sampler import Map, Sampler
from .problem import coefficients
from .problem.conditions import Condition, as_list
from .problem.limits import Limits
from .problem.mesh_checks import checked_cells, refuse_at
from .problem.problem import ConvectionDiffusionProblem
from .problem.views import in_terms_of
from .space.ddg import DEFAULT_METHOD
from .space.mass import Mass

#: V is shifted by a multiple of this, so that e^(−V) stays far from overflow.
_SHIFT = 100
#: The most by which V may vary: products of two weights must not underflow.
_SPAN = 300


class FokkerPlanckProblem(ConvectionDiffusionProblem):
    """ρ_t = div(D (∇ρ + ρ ∇V)) + s for a density ρ ≥ 0 in a potential V.

    It is solved as M u_t = div(D M ∇u) + s with M = e^(−V) and u = ρ/M. So ∫ρ is kept, and the
    equilibrium e^(−V), a constant u, is kept to rounding. Give the problem to `MPSStepper`, which
    updates `rho`. The stepper's bounds and its report's range are those of u; its mass is ∫ρ.

    Parameters
    ----------
    rho : firedrake.Function
        The density, in DG or DQ of degree 1 to 4. It is non-negative at its nodes and at the points
        written to VTK. It may be assigned to between steps.
    potential
        V: a scalar that depends on x alone. If a `Constant` or a `Function` in it is assigned to,
        ρ goes on from its present values.
    diffusivity
        D: a scalar or a matrix, in x, t and ρ.
    source, bcs, t, initial
        As for `ConvectionDiffusionProblem`, all in terms of ρ.

    Attributes
    ----------
    u : firedrake.Function
        ρ/M.
    weight
        M, as UFL. If the least V is beyond ±50, the nearest multiple of 100 is taken off V first.
    """

    _written: np.ndarray

    @checked_keywords
    def __init__(
        self,
        rho: Function,
        potential: Coefficient,
        *,
        diffusivity: Coefficient = 1,
        source: Coefficient | None = None,
        bcs: Iterable[Condition] | Condition | None = (),
        t: Constant | None = None,
        initial: Coefficient | None = None,
    ) -> None:
        if not isinstance(rho, fd.Function):
            raise InputTypeError(
                f"rho is a {type(rho).__name__}; give Function(FunctionSpace(mesh, 'DG', 2))."
            )
        space = rho.function_space()
        self.rho = rho
        self.cells = checked_cells(space)
        self.nodal = NodalValues(space, self.cells)
        potential = coefficients.scalar("The potential", potential)
        self.potential = coefficients.plain("The potential", potential, rho)
        if depends_on(self.potential, rho, t):
            raise InputError(
                "The potential depends on rho or t, but it may depend on x alone. Keep it in a "
                "Function or a Constant, and assign to that between steps."
            )
        self._potential = Watch(inputs(self.potential), self.cells.comm)
        self._shift = fd.Constant(0.0)
        weight = fd.exp(self._shift - self.potential)
        self._rule = DEFAULT_METHOD.rule(self.cells.element)
        self._plain_mass = Mass(self.cells, fd.Constant(1.0), self._rule)
        self._weight = weight
        self._weigh()
        u = fd.Function(space, name="u")

        def in_u(expression: Expr) -> Expr:
            return substitute(in_terms_of("A coefficient", expression, rho), rho, weight * u)

        if initial is None:
            self._divide(u)
        else:
            initial = coefficients.scalar("The initial density", initial) / weight
        # What is no condition is passed on as it is, for the base class to refuse.
        conditions = [
            each.in_terms_of(in_u, weight) if isinstance(each, Condition) else each
            for each in as_list(bcs)
        ]
        super().__init__(
            u,
            diffusivity=weight * in_u(coefficients.diffusivity(diffusivity, self.cells.shapes.dim)),
            weight=weight,
            source=in_u(coefficients.source(source)),
            bcs=conditions,
            t=t,
            initial=initial,
        )
        if self.projection and self.projection.values.low < 0:
            raise InputError("The initial density is negative somewhere. Give ρ ≥ 0.")
        self._state = Field(self.cells, self.cells.nodes)
        self._excess = Field(self.cells, 1)
        self._limiter = CellLimiter(self._plain_mass, DEFAULT_METHOD, "nodes")
        self._limiter.set_bounds(Limits(0.0))
        self.write_solution()

    @property
    def solution(self) -> Function:
        return self.rho

    def _weigh(self) -> None:
        """Collective. Take in the present potential."""
        cells = self.cells
        (values,) = Sampler(cells, [self.potential], self._rule)(cells.volumes())
        message = "The potential is NaN or infinite in {where}. Give a finite one."
        refuse_at(cells, cells.volumes(), ~np.isfinite(values).all(axis=1), message)
        low, high = cells.min(values), cells.max(values)
        if high - low > _SPAN:
            raise InputError(
                f"The potential spans {high - low:.4g}, and e^(−V) underflows beyond {_SPAN}. Take "
                f"a smaller domain, or cap it with min_value(V, {math.floor(low) + _SPAN - 1})."
            )
        shift = _SHIFT * round(low / _SHIFT)
        self._shift.assign(shift)
        #: M at the points of the rule.
        self._equilibrium = np.exp(shift - values)
        #: Where the rule's points are the nodes, ρ and u are found from each other node by node.
        self._weighted_mass = None
        if not cells.element.is_collocated(self._rule):
            self._weighted_mass = Mass(cells, self._weight, self._rule)
            (measure,) = Sampler(cells, [Map.MEASURE], self._rule)(cells.volumes())
            self._volumes = measure * self._rule.cell_weights
            self._basis = cells.element.basis(self._rule.in_cell)

    def _density(self, u: np.ndarray) -> np.ndarray:
        """The projection of M u by the scheme's rule, which keeps the mass of every cell."""
        if self._weighted_mass is None:
            return u * self._equilibrium
        masses = u @ self._basis.T * self._equilibrium * self._volumes
        return self._plain_mass.solve(masses @ self._basis)

    def _ratio(self, rho: np.ndarray) -> np.ndarray:
        """The inverse of `_density` for ρ ≥ 0, scaled about its mean to be non-negative too."""
        mass = self._weighted_mass
        if mass is None:
            return rho / self._equilibrium
        masses = rho @ self._basis.T * self._volumes
        means = masses.sum(axis=1, keepdims=True) / mass.weights.owned.sum(axis=1, keepdims=True)
        # Only the departure from the mean is solved for, since a steep M magnifies rounding.
        change = mass.solve((masses - means * self._equilibrium * self._volumes) @ self._basis)
        change -= mass.means(change, slice(self.cells.count))[1][:, None]
        dip = -change.min(axis=1, keepdims=True)
        theta = np.divide(means, dip, out=np.ones_like(dip), where=dip > means)
        return np.maximum(means + theta * change, 0)

    def _divide(self, u: Function) -> None:
        """Collective. Set `u` to ρ/M, keeping the mass of every cell."""
        cells = self.cells
        values = self.nodal.read(self.rho)
        valid = np.isfinite(values) & (values >= -ROUNDING * abs(values).max(axis=1, keepdims=True))
        message = (
            "rho is negative, NaN or infinite in {where}. Give ρ ≥ 0; a formula is best given as "
            "`initial`."
        )
        refuse_at(cells, cells.volumes(), ~valid.all(axis=1), message)
        self.nodal.write(u, self._ratio(np.maximum(values, 0)))

    def read_solution(self) -> None:
        moved = self._potential.changes()
        if moved:
            self._weigh()
        if moved or self.cells.any(not np.array_equal(self.rho.dat.data_ro, self._written)):
            self._divide(self.u)
            self._potential.accept()
            self._written = self.rho.dat.data_ro.copy()

    def write_solution(self) -> None:
        # M u is no polynomial, and its projection may dip below zero. Scaling mends that, and
        # keeps each cell's mass; only a run with no limiter has a negative one.
        self._state.owned[:] = self._density(self.nodal.read(self.u))
        self._excess.all[:] = 0
        _, means = self._limiter.mass.means(self._state.all, slice(self.cells.count))
        self._limiter(self._state, self._excess, np.flatnonzero(means >= 0))
        self.nodal.write(self.rho, self._state.owned, self._limiter.bounds)
        self._written = self.rho.dat.data_ro.copy()
