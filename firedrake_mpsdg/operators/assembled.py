"""Stages by Firedrake's own assembly: the reference for the tuned path, and its fall-back."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from .. import _firedrake
from ..events import logged
from ..mesh import cube
from ..mesh.cells import Field
from ..pointwise.dependencies import Changes
from ..space.discretisation import Discretisation
from ..space.mass import Mass
from .base import Operator


class AssembledOperator(Operator):
    name = "ufl"

    def __init__(self, space: Discretisation, mass: Mass) -> None:
        super().__init__(space, mass)
        spectral = self.cells.space
        self._state, self._residual = fd.Function(spectral), fd.Cofunction(spectral.dual())
        self._time = fd.Constant(0.0)
        ours = {
            space.problem.u: self._state,
            space.problem.t: self._time,
            space.test: fd.TestFunction(spectral),
        }
        self._parts = [
            (number, _firedrake.one_form_assembler(ufl.replace(form, ours)))
            for number, form in enumerate([space.forms.interior, *space.forms.walls])
            if form is not None
        ]
        # The interior form's sum is the source only up to the rounding of all the fluxes.
        source = space.forms.source
        self._source = source and ufl.replace(source, ours)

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
        self._state.dat.data[:] = y.owned.ravel()
        self._time.assign(time)
        residual = np.zeros_like(y.owned)
        for number, assemble in self._parts:
            part = assemble(tensor=self._residual).dat.data_ro
            residual += part.reshape(residual.shape)
            self.inflows[number] = part.sum() if number else 0.0
        if self._source:
            self.inflows[0] = fd.assemble(self._source) / self.cells.comm.size
        with np.errstate(all="ignore"):
            change = factor * self.mass.solve(residual)
            for weight, other in others:
                change += weight * (other.owned - y.owned)
            out.owned[:] = keep * y.owned + change
            low, high = cube.hull(out.owned, self.cells.dim)
        self.extent[:] = -low.min(initial=np.inf), high.max(initial=-np.inf)
        if not np.isfinite(out.owned).all():
            self.extent[:] = np.inf
        suspects = np.flatnonzero((low < self.screen.low) | (high > self.screen.high))
        self.suspect_count = len(suspects)
        self.suspects[: len(suspects)] = suspects

    def refresh(self, changes: Changes) -> None:
        """Assembly reads the present values anyway."""
