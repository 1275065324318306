"""The forms of a problem together with the data in them, kept up to date."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form

from .. import _firedrake
from .._types import UserBounds
from ..errors import checked_keywords, warn
from ..pointwise.dependencies import Changes
from ..problem.conditions import Dirichlet, Outflow
from ..problem.limits import Limits, checked_bounds
from ..problem.problem import ConvectionDiffusionProblem, checked_problem
from .ddg import DDG, DEFAULT_METHOD, checked_method
from .fluxes import Fluxes
from .forms import DirectDiffusion, Forms, build_forms, empty_form, source_forms
from .kirchhoff import Kirchhoff
from .missed import MissedFeatures
from .penalty import Penalty
from .subgrid import Subgrid
from .wave_speed import WaveSpeed

#: The penalty is chosen for A at the ends and the middle of the range of u, and at its peaks.
#: It follows the direction of A and not its size, and the direction seldom depends on u.
_PENALTY_LEVELS = 3
#: A form's coefficients are checked at so many values of u: the ends and each quarter.
_CHECKED_LEVELS = 5


class Discretisation:
    """A problem in space. Call `clip_to` and `fit` before the forms are evaluated.

    Attributes
    ----------
    forms : Forms
        They are made anew when a coefficient turns out to need other terms.
    changing
        The `Constant`s in the forms that may change at any step.
    moving_features : bool
        Whether `at_time` must be called before each evaluation.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, clip: bool) -> None:
        self.problem = problem
        self.method = method
        self.rule = method.rule(problem.cells.element)
        self.fluxes = fluxes = Fluxes(problem, method, clip)
        self.penalty = Penalty(problem, method, fluxes)
        self.penalty.find_interfaces()
        self.kirchhoff = Kirchhoff(problem, method, fluxes)
        self._waves = WaveSpeed(problem, method, fluxes)
        self.test = fd.TestFunction(problem.u.function_space())
        self.changing = [problem.t, *(fluxes.limits or ()), *fluxes.peaks, fluxes.least_speed]
        self.changing += problem.companions.constants
        source = fluxes.gain(problem.source)
        self.data = [Subgrid(problem, "The source", source, problem.cells.volumes())]
        for wall, sites in zip(problem.bcs, problem.walls, strict=True):
            datum = wall.value if isinstance(wall, Dirichlet) else fluxes.inflow(wall)
            sites = sites[:0] if isinstance(wall, Outflow) else sites
            self.data.append(Subgrid(problem, f"The datum of {wall}", datum, sites))
        self.may_move = any(datum.may_move for datum in self.data)
        watched = {
            "The diffusivity": problem.diffusivity,
            "The weight" if problem.storage is None else "The storage": problem.stored,
            "The flux": problem.flux,
        }
        watched |= {"The source": problem.source} if self.data[0].entwined else {}
        self._missed = MissedFeatures(problem, watched)
        self._active: list[list[bool]] = []
        self.follow_data(Changes(), float(problem.t))

    def _build(self) -> None:
        problem = self.problem
        method = self.method
        fluxes = self.fluxes
        direct = DirectDiffusion(problem, method, fluxes)
        self._diffusion = diffusion = self.kirchhoff if self.kirchhoff.active else direct
        data = [datum.expression for datum in self.data]
        self.forms = build_forms(problem, method, fluxes, diffusion, data, self.test)
        if self.kirchhoff.active:
            self.penalty.suit(self.kirchhoff.for_penalty())
        self.moving_features = any(datum.moves for datum in self.data)

    def split_forms(self) -> tuple[Forms, Forms]:
        """`forms` as two: the transport with the walls, and the source."""
        problem, method = self.problem, self.method
        source, *on_walls = (datum.expression for datum in self.data)
        data = [ufl.zero(), *on_walls]
        transport = build_forms(problem, method, self.fluxes, self._diffusion, data, self.test)
        return transport, source_forms(problem, method, source, self.test)

    def follow_data(self, changes: Changes, time: float) -> Changes:
        """Collective. Integrate what is narrow in the source and on walls; return what changed."""
        changed = [f for datum in self.data for f in datum.follow(changes, time).terminals]
        if (active := [datum.active for datum in self.data]) != self._active:
            self._active = active
            self._build()
        return Changes(changed)

    def at_time(self, time: float) -> Changes:
        """Collective. Bring narrow features that move to this time; return what changed."""
        return Changes(f for datum in self.data for f in datum.at_time(time).terminals)

    def memory(self) -> dict[str, Any]:
        """What a restart needs."""
        memory = {"kirchhoff": self.kirchhoff.active, "data": [d.memory() for d in self.data]}
        return memory | {"shares": self.penalty.memory()}

    def restore(self, memory: dict[str, Any]) -> None:
        """Collective. Take back what `memory` gave. `fit` is called next."""
        self.kirchhoff.restore(memory["kirchhoff"])
        for datum, saved in zip(self.data, memory["data"], strict=False):
            datum.restore(saved)
        self._active = [datum.active for datum in self.data]
        self._build()
        self.penalty.restore(memory.get("shares", {}))

    def clip_to(self, bounds: Limits) -> None:
        """Evaluate nonlinear coefficients at u clipped to `bounds`."""
        bounds.assign_to(self.fluxes.limits or ())

    def follow(self, changes: Changes) -> Changes:
        """Collective. Find the interfaces again if they may have moved; return what changed."""
        penalty = self.penalty
        moved = changes.touch(penalty.interfaces.inputs) and penalty.find_interfaces()
        return Changes([self.fluxes.curvature.function] * moved)

    def fit(self, valid_range: Limits, time: float, direct: bool = False) -> Changes:
        """Collective. Prepare for a range of u; return what changed.

        With `direct`, the diffusive terms stay the paper's, which are plain UFL.
        """
        anew, changes = (False, Changes()) if direct else self.kirchhoff.fit(valid_range, time)
        if anew:
            self._build()
        self._waves.choose(*valid_range, time)
        # Features are looked for at a value of u at which the coefficients are unlikely to vanish.
        peaks = self.kirchhoff.peaks
        typical = peaks[-1] if peaks else max(valid_range, key=abs)
        self._missed.check(typical or 1.0, time)
        levels = np.append(np.linspace(*valid_range, _PENALTY_LEVELS), peaks)
        return changes | self.penalty.choose(levels, time)

    def form(self) -> Form:
        """The whole right-hand side in plain UFL, for solvers that call nothing between stages."""
        problem = self.problem
        method = self.method
        fluxes = self.fluxes
        data = [datum.given if datum.moves else datum.expression for datum in self.data]
        direct = DirectDiffusion(problem, method, fluxes)
        forms = build_forms(problem, method, fluxes, direct, data, self.test)
        return forms.total() or empty_form(self.problem, self.test)


@checked_keywords
def ddg_form(
    problem: ConvectionDiffusionProblem,
    method: DDG = DEFAULT_METHOD,
    *,
    bounds: UserBounds | None = None,
) -> Form:
    """The right-hand side F(u; v) of ∫ M u_t v = F(u; v), for use with other solvers.

    Under a storage law it is that of ∫ (∂b/∂t) v = F(u; v).

    The penalty, the material interfaces and the largest wave speed are chosen now, for the present
    coefficients. Make the form again after a change in the direction or the layout of A.

    Parameters
    ----------
    problem : ConvectionDiffusionProblem
    method : DDG
    bounds : pair, optional
        (lo, hi), either of which may be None. Coefficients that make the problem nonlinear are
        evaluated at u clipped to them; a linear problem stays linear.

    Returns
    -------
    ufl.Form
        A form in `problem.u` and a test function. Integrate the mass term with
        ``dx(degree=2 * k)``, for u of degree k, to conserve the same integral as the limiter.
    """
    problem = checked_problem(problem)
    limits = checked_bounds(bounds)
    space = Discretisation(problem, checked_method(method), clip=limits.any)
    space.clip_to(limits)
    seen = problem.data_range() | problem.state_range()
    problem.check_values(np.linspace(*limits.clip(seen), _CHECKED_LEVELS) if limits.any else None)
    valid_range = limits.closed_by(seen)
    time = float(problem.t)
    space.fit(valid_range, time, direct=True)
    if space.kirchhoff.examine(valid_range, time):
        warn(
            "The diffusivity jumps, vanishes over a range of u or is very steep. A form takes it "
            "at quadrature points, which can hold a front still. Use MPSStepper, which integrates "
            "it over u."
        )
    if space.moving_features:
        warn(
            "The source or a wall's datum has a moving feature that is narrower than a cell, and a "
            "form's quadrature points miss some of its mass. Refine the mesh, or use MPSStepper."
        )
    _firedrake.check_compiles(form := space.form())
    return form
