"""Stages by Firedrake's own assembly: the reference for the tuned path, and its fall-back."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from .._types import Function
from ..events import logged
from ..mesh.cells import Field
from ..pointwise.dependencies import Changes
from ..pointwise.interpolant import Interpolant
from ..problem.limits import Limits
from ..space.discretisation import Discretisation
from ..space.mass import Mass
from .base import NO_SCREEN, Operator


class AssembledOperator(Operator):
    name = "ufl"

    def __init__(self, space: Discretisation, mass: Mass) -> None:
        super().__init__(space, mass)
        spectral = self.cells.space
        self._state = fd.Function(spectral)
        self._residual = fd.Cofunction(spectral.dual())
        self._time = fd.Constant(0.0)
        ours = {
            space.problem.u: self._state,
            space.problem.t: self._time,
            space.test: fd.TestFunction(spectral),
        }
        self._nodal: Function | None = None
        self._parts = [
            (account, _firedrake.one_form_assembler(ufl.replace(self._spelt_out(form), ours)))
            for account, form in enumerate([space.forms.interior, *space.forms.walls])
            if form is not None
        ]
        # The interior form's sum is the source only up to the rounding of all the fluxes.
        source = space.forms.source
        self._source = source and ufl.replace(source, ours)
        self._assemble_source = source and _firedrake.faithful(fd.assemble, source)

    def _spelt_out(self, form: ufl.Form) -> ufl.Form:
        """The form with each `Interpolant` written as a sum over the basis functions."""
        cells = self.cells
        sums = {}
        interpolants = [w for w in form.coefficients() if isinstance(w, Interpolant)]
        if interpolants and self._nodal is None:
            self._nodal, self._basis = (
                fd.Function(fd.VectorFunctionSpace(cells.mesh, part.ufl_element(), dim=cells.nodes))
                for part in (cells.constants, cells.space)
            )
            self._basis.dat.data[:] = np.tile(np.eye(cells.nodes), (cells.count, 1))
        for w in interpolants:
            first, *others = (w.formula(value) for value in w.derivative(0, self._nodal))
            for order in (0, 1, 2):  # the value, the gradient and the Hessian
                basis = w.derivative(order, self._basis)
                rest = (slice(None),) * order
                # Measured from one of the values, a constant has no derivatives.
                terms = [(g - first) * basis[(j, *rest)] for j, g in enumerate(others, 1)]
                sums[w.derivative(order)] = sum(terms[1:], terms[0] if order else first + terms[0])
        return ufl.replace(form, sums) if sums else form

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
        self._state.dat.data[:] = y.owned.ravel()
        if self._nodal is not None:
            self._nodal.dat.data[:] = y.owned
        self._time.assign(time)
        self.space.at_time(time)
        residual = np.zeros_like(y.owned)
        for account, assemble in self._parts:
            part = assemble(tensor=self._residual).dat.data_ro
            residual += part.reshape(residual.shape)
            self.inflows[account] = part.sum() if account else 0.0
        if self._assemble_source:
            # Assembly sums over the ranks, but `inflows` holds this rank's share.
            self.inflows[0] = self._assemble_source(self._source) / self.cells.comm.size
        with np.errstate(all="ignore"):
            change = factor * self.mass.solve(residual)
            for weight, other in others:
                change += weight * (other.owned - y.owned)
            out.owned[:] = keep * y.owned + change
            low, high = self.cells.element.hull(out.owned)
        self.extent[:] = -low.min(initial=np.inf), high.max(initial=-np.inf)
        if not np.isfinite(out.owned).all():
            self.extent[:] = np.inf
        suspects = np.flatnonzero((low < screen.low) | (high > screen.high))
        self.suspect_count = len(suspects)
        self.suspects[: len(suspects)] = suspects

    def refresh(self, changes: Changes) -> None:
        """Assembly reads the present values anyway."""
