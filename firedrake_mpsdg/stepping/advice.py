"""Refuses a run that could never end, and tells the user when another scheme would be faster."""

import numpy as np

from ..errors import InputError, warn
from ..pointwise.dependencies import depends_on, derivative, is_zero
from ..problem.conditions import Neumann
from ..problem.problem import ConvectionDiffusionProblem
from ..schemes.explicit import Explicit
from ..schemes.rkl import RKL2
from ..semidiscrete.stiffness import CONVECTION
from ..semidiscrete.system import System
from ..space.ddg import is_symmetric
from ..stability.rough_steps import rough_steps
from .candidates import suits_newton
from .choice import Occasion
from .evolution import Evolution
from .relief import most_relief

#: An explicit run of more steps than this gets a warning, since another scheme may well be faster.
_MANY_STEPS = 250_000
#: So many steps take days on the smallest mesh. They come from a slip in the units or in the mesh.
_ABSURD_STEPS = 1e10
#: RKL2 saves at most about 400 stages in 401, which is too little beyond this many explicit steps.
_TOO_MANY_FOR_RKL = 1e9
#: A cell or a process within this factor of the stiffest helps to set the step: mending the others
#: could gain no more than that.
_AS_STIFF = 10.0
#: If more than this part of all cells set the step, naming one of them would mislead.
_FEW = 0.25


def refuse_absurd_run(evolution: Evolution, t_end: float, horizon: float) -> None:
    """Collective. Raise an error if not even the longest steps that may come can reach `t_end`.

    `horizon` is the end of the whole run.
    """
    options = evolution.options
    span = t_end - evolution.t
    if span <= _ABSURD_STEPS * (options.dt or 0.0):
        return
    dt = options.dt or evolution.choice.longest_step(
        evolution.state, Occasion(t_end, horizon), evolution.proven
    )
    if not options.dt and span > _ABSURD_STEPS * dt:
        dt *= max(most_relief(one.system, evolution.t, t_end) for one in evolution.species)
    if span > _ABSURD_STEPS * dt:
        raise InputError(
            f"Reaching t = {t_end:g} would take at least {span / dt:.2g} steps of {dt:.3g} with "
            f"scheme={options.name!r}. Check that the times, the mesh and the coefficients are in "
            f"the same units. {_advice(evolution, span)}".rstrip()
        )


def warn_of_many_steps(evolution: Evolution, t_end: float) -> None:
    """Collective. Warn if stiffness makes an explicit run with automatic steps very long."""
    options = evolution.options
    dt = evolution.controller.dt
    span = t_end - evolution.t
    may_change = evolution.choice.may_change(
        evolution.state, Occasion(t_end, t_end), evolution.proven
    )
    explicit = isinstance(evolution.scheme, Explicit) and not may_change
    if explicit and not options.dt and span > _MANY_STEPS * dt:
        warn(
            f"This run will take about {span / dt:.2g} steps of {dt:.3g} with "
            f"scheme={options.name!r}. {_advice(evolution, span)}".rstrip()
        )


def _advice(evolution: Evolution, span: float) -> str:
    """Collective. The cause, and those remedies that apply to this problem."""
    options = evolution.options
    steps = span / rough_steps(evolution.mixture).least
    if options.dt and (options.name == "implicit" or steps <= _MANY_STEPS):
        return "Give a longer dt, or leave it out."
    sentences = [_stiffest_cells(evolution)]
    if options.automatic and options.name != "auto" and evolution.proven:
        sentences.append(
            "The default keeps to these steps since a theorem covers them; scheme='auto' does not."
        )
    if options.name not in ("implicit", "auto"):
        sentences.append(_other_schemes(evolution, steps))
    if all(_may_settle(one) and suits_newton(one) for one in evolution.mixture.problems):
        sentences.append("If only the steady state matters, call run_to_steady_state().")
    return " ".join(filter(None, sentences))


def _stiffest(evolution: Evolution) -> System:
    """Collective. That of the species which sets the step."""

    def rate(system: System) -> float:
        rates = system.stiffness.rates(system.valid_range, system.times)
        return float(rates.largest.sum(axis=1).max())

    return max(evolution.mixture.systems, key=rate)


def _stiffest_cells(evolution: Evolution) -> str:
    """Collective. A sentence that names a cell, if only a few set the step."""
    system = _stiffest(evolution)
    cells = system.cells
    rates = system.stiffness.rates(system.valid_range, system.times).cells.max(axis=0)
    stiff = np.count_nonzero(_AS_STIFF * rates >= cells.max(rates))
    if cells.sum(stiff) > _FEW * cells.sum(cells.count):
        return ""
    where = cells.locate_largest(cells.volumes(), rates)
    return f"A few cells set the step, above all {where}: check its size and its coefficients."


def _other_schemes(evolution: Evolution, steps: float) -> str:
    """Collective. A sentence that names the schemes with long steps that can run this problem."""
    options = evolution.options
    system = _stiffest(evolution)
    problems = evolution.mixture.problems
    in_the_way = " and ".join(name for name in ("dt", "prove") if getattr(options, name))
    rkl_helps = (
        options.name != "rkl2"
        and steps < _TOO_MANY_FOR_RKL
        and all(is_zero(derivative(one.flux, one.u)) for one in problems)
        and is_symmetric(RKL2.suited(system.method))
    )
    names = []
    if all(map(suits_newton, problems)):
        names.append("implicit")
    if rkl_helps:
        names.append("rkl2")
    if not names:
        return ""
    choice = " or ".join(f"scheme={name!r}" for name in names)
    if in_the_way:
        choice += f" without {in_the_way}"
    rates = system.stiffness.rates(system.valid_range, system.times).largest.max(axis=0)
    if _AS_STIFF * rates[CONVECTION] > rates.sum():
        return f"Convection sets this step; if the solution changes slowly, use {choice}."
    return f"Use {choice}, whose steps follow the solution."


def _may_settle(problem: ConvectionDiffusionProblem) -> bool:
    """Whether the problem is of a kind that has a steady state."""
    if problem.depends_on_time:
        return False
    if any(not isinstance(wall, Neumann) for wall in problem.bcs):
        return True
    # No wall holds u. Without diffusion it goes round for ever, and a fixed supply piles up.
    supplies = problem.gains
    if any(depends_on(supply, problem.u) for supply in supplies):
        return True
    return not is_zero(problem.diffusivity) and all(map(is_zero, supplies))
