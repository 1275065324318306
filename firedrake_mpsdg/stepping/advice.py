"""Tells the user when another scheme would be much faster."""

from ..errors import warn
from ..method.tableaux import TABLEAUX
from .evolution import Evolution
from .stiffness import CONVECTION

_MANY_STEPS = 250_000


def warn_of_many_steps(evolution: Evolution, t_end: float) -> None:
    """Collective. Warn if stiffness makes an explicit run with automatic steps very long."""
    scheme, system, dt = evolution.scheme, evolution.system, evolution.integrator.dt
    steps = (t_end - evolution.t) / dt
    if scheme.name not in TABLEAUX or scheme.dt or not steps > _MANY_STEPS:
        return
    rates = system.stiffness.rates(system.states, system.times).largest.max(axis=0)
    if not rates[CONVECTION]:
        advice = "Use scheme='implicit' or scheme='rkl2', whose steps follow the solution"
    elif rates[CONVECTION] < 0.1 * rates.sum():
        advice = "Use scheme='implicit', whose steps follow the solution"
    else:
        advice = "Convection sets this step; if the solution changes slowly, use scheme='implicit'"
    warn(
        f"This run will take about {steps:.2g} steps of {dt:.3g} with scheme={scheme.name!r}. "
        f"{advice}. If only the final state matters, call run_to_steady_state()."
    )
