"""The limiter alone, for other people's time loops."""

import firedrake as fd
import numpy as np

from .._firedrake import Limiter
from .._types import Coefficient, Function, FunctionSpace, UserBounds
from ..errors import InputError, InputTypeError, checked_keywords
from ..mesh.cells import Field
from ..mesh.nodal import NodalValues
from ..pointwise.dependencies import Watch, inputs
from ..problem import coefficients
from ..problem.adjoint import refuse_if_recording
from ..problem.limits import checked_bounds
from ..problem.mesh_checks import checked_cells, refuse_at
from ..space.ddg import DDG
from .cell_limiter import CellLimiter, checked_mass
from .kernel import checked_bounds_at


class ScalingLimiter(Limiter):
    """Scales u about its weighted mean ū in each cell, just enough to meet the bounds:

        u ← ū + θ (u − ū),   θ = min(1, (ū − lo) / (ū − min u), (hi − ū) / (max u − ū)).

    It keeps ∫ M u in every cell, as a rule of twice the degree measures it, and the order.

    Parameters
    ----------
    V
        Any variant of DG or DQ of degree 1 to 4, or such a component of a mixed space.
    bounds : pair
        (lo, hi); either may be None.
    weight
        M: a positive number or expression in x.
    gamma : float, optional
        The inner point of the test sets, as for `DDG`. Only DQ2 has them.
    bounds_at : {"nodes", "test_set", "everywhere"}
        Where the bounds hold, as for `MPSStepper`.
    """

    @checked_keywords
    def __init__(
        self,
        V: FunctionSpace,
        bounds: UserBounds,
        *,
        weight: Coefficient = 1,
        gamma: float | None = None,
        bounds_at: str = "nodes",
    ) -> None:
        if bounds is None:
            raise InputTypeError(
                "bounds is None; give (lo, hi), with None for a side with no bound."
            )
        self._bounds = checked_bounds(bounds)
        self._bounds_at = checked_bounds_at(bounds_at)
        self._space = V
        self._method = DDG(gamma=gamma)
        self._cells = cells = checked_cells(V)
        weight = coefficients.scalar("The weight", weight)
        self._weight = coefficients.plain("The weight", weight, fd.Function(cells.constants))
        self._nodal = NodalValues(V, cells)
        self._state = Field(cells, cells.nodes)
        self._excess = Field(cells, 1)
        self._watch = Watch([*inputs(self._weight), cells.mesh.coordinates], cells.comm)
        self._weigh()

    def _weigh(self) -> None:
        """Collective. Make the limiter for the present weight and mesh."""
        mass = checked_mass(self._cells, self._weight, self._method.rule(self._cells.element))
        self._limiter = CellLimiter(mass, self._method, self._bounds_at, scale_only=True)
        self._limiter.set_bounds(self._bounds)

    def compute_bounds(self, field: Function) -> None:
        """Nothing to do: the bounds are given. Firedrake's `Limiter` asks for this method."""

    def apply_limiter(self, field: Function) -> None:
        """The same as `apply`."""
        self.apply(field)

    def apply(self, field: Function) -> None:
        """Collective. Limit `field` in place; refuse it, unchanged, if a mean is out of bounds."""
        refuse_if_recording("ScalingLimiter")
        space = field.function_space() if isinstance(field, fd.Function) else None
        if space is None or (space.mesh(), space.ufl_element()) != (
            self._space.mesh(),
            self._space.ufl_element(),
        ):
            raise InputError(
                "The field is not a Function in the limiter's space. For a mixed function, give "
                "one component, as in w.sub(0)."
            )
        if changes := self._watch.changes():
            if changes.touch([space.mesh().coordinates]):
                self._cells = checked_cells(self._space)
            self._weigh()
            self._watch.accept()
        cells = self._cells
        state = self._state
        limiter = self._limiter
        state.owned[:] = self._nodal.read(field)
        message = "The field is NaN or infinite in {where}. Take a smaller step."
        refuse_at(cells, cells.volumes(), ~np.isfinite(state.owned).all(axis=1), message)
        limiter.set_scales(limiter.survey(state))
        limiter.check_means(state, "The field", "Take a smaller step, or use MPSStepper.")
        # With the means checked, the excess is rounding.
        limiter(state, self._excess)
        self._excess.all[:] = 0
        self._nodal.write(field, state.owned, self._bounds)
