"""Stages by Firedrake's own assembly: the reference for the tuned path, and its fall-back."""

from collections.abc import Callable, Sequence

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
from ..space.forms import Forms, boundary
from ..space.mass import Mass
from .base import NO_SCREEN, Operator

Assembler = Callable[..., fd.Cofunction]


class AssembledOperator(Operator):
    name = "ufl"

    def __init__(self, space: Discretisation, mass: Mass, forms: Forms) -> None:
        super().__init__(space, mass, forms)
        spectral = self.cells.space
        self._state = fd.Function(spectral)
        self._residual = fd.Cofunction(spectral.dual())
        self._time = fd.Constant(0.0)
        ours = {
            space.problem.u: self._state,
            space.problem.t: self._time,
            space.test: fd.TestFunction(spectral),
        }
        self._companions = [(one, fd.Function(spectral)) for one in space.problem.companions]
        ours |= {one.function: values for one, values in self._companions}
        self._nodal: Function | None = None
        accounts = space.problem.accounts
        # Each form, the account that takes its sum, and the parts of it that go to others.
        self._parts: list[tuple[Assembler, int, list[tuple[Assembler, int]]]] = []
        for wall, form in enumerate([forms.interior, *forms.walls], -1):
            if form is not None:
                form = ufl.replace(self._spelt_out(form), ours)
                *others, last = accounts.of_wall(wall) or [0]
                parts = [(self._on_tag(form, accounts.walls[k - 1].tag), k) for k in others]
                self._parts.append((_firedrake.one_form_assembler(form), last, parts))
        # The interior form's sum is the source only up to the rounding of all the fluxes.
        source = forms.source
        self._assemble_source = source and _firedrake.one_form_assembler(ufl.replace(source, ours))

    def _on_tag(self, form: ufl.Form, tag: int | str) -> Assembler:
        """The assembler of a wall's form on one part of that wall."""
        kind, subdomain = boundary(self.cells.mesh, tag)
        first, *_ = form.integrals_by_type(kind)
        return _firedrake.one_form_assembler(ufl.Form([first.reconstruct(subdomain_id=subdomain)]))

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
        for companion, values in self._companions:
            values.dat.data[:] = companion.shown.owned.ravel()
        self._time.assign(time)
        self.space.at_time(time)
        residual = np.zeros_like(y.owned)
        for assemble, account, tags in self._parts:
            part = assemble(tensor=self._residual).dat.data_ro
            residual += part.reshape(residual.shape)
            self.inflows[account] = part.sum() if account else 0.0
            for assemble_tag, own in tags:
                self.inflows[own] = assemble_tag(tensor=self._residual).dat.data_ro.sum()
                self.inflows[account] -= self.inflows[own]
        if self._assemble_source:
            # Assembly sums over the ranks, but `inflows` holds this rank's share.
            self.inflows[0] = self._assemble_source() / self.cells.comm.size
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
