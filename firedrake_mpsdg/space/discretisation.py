"""The forms of a problem together with the data in them, kept up to date."""

from typing import Any

import firedrake as fd
import numpy as np

from ..errors import checked_keywords
from ..method.ddg import DDG, DEFAULT_METHOD, checked_method
from ..pointwise.dependencies import Changes, inputs
from ..problem.limits import Limits, checked_bounds
from ..problem.problem import ConvectionDiffusionProblem, checked_problem
from .fluxes import Fluxes
from .forms import build_forms, empty_form
from .penalty import Penalty
from .wave_speed import WaveSpeed

# Firedrake's kernels are compiled on the promise that no value is infinite.
_HUGE = 1e300


class Discretisation:
    """A problem in space. Call `clip_to` and `fit` before the forms are evaluated.

    Attributes
    ----------
    changing
        The `Constant`s in the forms that may change at any step.
    """

    def __init__(self, problem: ConvectionDiffusionProblem, method: DDG, clip: bool) -> None:
        self.problem, self.method = problem, method
        self.fluxes = fluxes = Fluxes(problem, method, clip)
        self.penalty = Penalty(problem, method, fluxes)
        self.penalty.find_interfaces()
        self._waves = WaveSpeed(problem, method, fluxes)
        self.test = fd.TestFunction(problem.u.function_space())
        self.forms = build_forms(problem, method, fluxes, self.test)
        self.changing = [problem.t, *(fluxes.limits or ()), *fluxes.peaks, fluxes.least_speed]

    def clip_to(self, bounds: Limits) -> None:
        """Evaluate nonlinear coefficients at u clipped to `bounds`."""
        for constant, bound in zip(self.fluxes.limits or (), bounds, strict=False):
            constant.assign(min(max(bound, -_HUGE), _HUGE))

    def follow(self, changes: Changes) -> Changes:
        """Collective. Find the interfaces again if they may have moved; return what changed."""
        penalty = self.penalty
        moved = changes.touch(inputs(*penalty.interfaces.ingredients)) and penalty.find_interfaces()
        return Changes([self.fluxes.curvature.function] * moved)

    def fit(self, states: Limits, time: Any = None) -> Changes:
        """Collective. Choose penalties and wave speeds for a range of u; return what changed."""
        self._waves.choose(*states, time)
        return self.penalty.choose(np.linspace(*states, 3), time)

    def form(self) -> Any:
        """The whole right-hand side."""
        return self.forms.total() or empty_form(self.problem, self.test)


@checked_keywords
def ddg_form(
    problem: ConvectionDiffusionProblem, method: DDG = DEFAULT_METHOD, *, bounds: Any = None
) -> Any:
    """The right-hand side F(u; v) of ∫ M u_t v = F(u; v), for use with other solvers.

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
        ``dx(degree=5)`` to conserve the same integral as the limiter.
    """
    problem, limits = checked_problem(problem), checked_bounds(bounds)
    space = Discretisation(problem, checked_method(method), clip=limits.any)
    space.clip_to(limits)
    seen = problem.data_range() | problem.state_range()
    states = limits.clip(seen)
    problem.check_values(np.linspace(*states, 5) if limits.any else None)
    space.fit(limits.closed_by(seen))
    return space.form()
