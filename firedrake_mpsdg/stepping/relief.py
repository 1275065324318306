"""How much less stiff a problem may become in a run, by interval arithmetic on its coefficients."""

import numpy as np
import ufl

from .._types import Expr
from ..mesh.cells import Sites
from ..pointwise.dependencies import depends_on, derivative
from ..pointwise.encloser import Encloser
from ..problem.conditions import Dirichlet, Outflow
from ..problem.limits import Limits
from ..semidiscrete.stiffness import CONVECTION, DIFFUSION, REACTION
from ..semidiscrete.system import System

#: Stands in for a missing bound. Its square is still finite.
_ANY_VALUE = Limits(-1e150, 1e150)


def most_relief(system: System, t: float, t_end: float) -> float:
    """Collective. The largest factor by which the stable step may grow; infinity if unknown."""
    if not (system.stiffness.nonlinear or system.stiffness.changes_in_time):
        return 1.0
    problem = system.problem
    if problem.storage is not None or problem.companions:
        return np.inf
    volumes = system.cells.volumes()
    tensor = problem.diffusivity
    velocity = derivative(problem.flux, problem.u)
    parts = [
        (DIFFUSION, ufl.tr(tensor) if tensor.ufl_shape else tensor, volumes),
        (CONVECTION, sum(abs(component) for component in velocity), volumes),
        (REACTION, derivative(problem.source, problem.u), volumes),
    ]
    for wall, sites in zip(problem.bcs, problem.walls, strict=True):
        if not isinstance(wall, (Dirichlet, Outflow)):
            inflow = system.space.fluxes.inflow(wall, clip=False)
            parts.append((DIFFUSION, derivative(inflow, problem.u), sites))
    rates = system.stiffness.rates(system.valid_range, system.times).largest.max(axis=0)
    # The least part of its present rate that each process keeps.
    kept = np.ones_like(rates)
    for process, coefficient, sites in parts:
        if depends_on(coefficient, problem.u, problem.t):
            kept[process] = min(kept[process], _least_part(system, coefficient, sites, t, t_end))
    least = float(kept @ rates)
    return float(rates.sum()) / least if least > 0 else np.inf


def _least_part(system: System, coefficient: Expr, sites: Sites, t: float, t_end: float) -> float:
    """Collective. The least part of its present size that a coefficient may fall to, anywhere."""
    problem = system.problem
    fixed_bounds = system.limit and not system.policy.changes_in_time
    reach = _ANY_VALUE.clip(system.bounds) if fixed_bounds else _ANY_VALUE
    encloser = Encloser(
        system.cells,
        [abs(coefficient)],
        system.space.rule,
        on_face=sites.on_face,
        unknown=problem.u,
        time=problem.t,
    )
    sites = encloser.enough(sites)
    with encloser.loaded(), np.errstate(all="ignore"):
        (now,) = encloser.over(sites, np.array(system.valid_range), (t, max(t, *system.times)))
        (later,) = encloser.over(sites, np.array(reach), (t, t_end))
        least = later.low
        wall_values = system.policy.data
        # Wherever u goes, the step must also suit the values that the walls hold.
        if wall_values.low <= wall_values.high and not system.policy.changes_in_time:
            for value in set(wall_values):
                (there,) = encloser.over(sites, np.array([value, value]), (t, t_end))
                least = np.fmax(least, there.low)
        parts = np.where(now.high == 0, 1.0, np.nan_to_num(least / now.high))
    return min(system.cells.min(parts), 1.0)
