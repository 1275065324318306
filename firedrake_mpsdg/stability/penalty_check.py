"""Looks for a growing mode where no trace inequality backs the penalty."""

import numpy as np

from ..errors import InputError, warn
from ..semidiscrete.ready import Ready
from ..semidiscrete.stiffness import CONVECTION, DIFFUSION, REACTION, Rates
from . import spectrum
from .linearised import Linearised
from .tableaux import TABLEAUX

#: The search takes steps of this part of the limit, so that they cause no growth themselves.
_MARGIN = 0.8
#: If no limit shows, it is taken as this many of the local rates' rough steps.
_LONGEST = 4
#: A norm may truly grow at these parts of the local rates: by a converging flow, or by a source.
_BY_CONVECTION = 0.25
_BY_REACTION = 3
#: Less growth than this in a step cannot be told from the rounding of the probes.
_NOISE = 1e-4


def check_penalty(ready: Ready, rates: Rates) -> None:
    """Collective. Refuse a penalty with a growing mode, and warn of one that may have one."""
    space, total = ready.operator.space, ready.operator.cells.sum
    tableau = TABLEAUX["ssprk33"]
    case = int(np.argmax(rates.largest[:, DIFFUSION]))
    local = rates.largest[case]
    jacobian = Linearised(ready, rates, case)
    start = jacobian.start
    limit = spectrum.stable_step(jacobian, start, total, tableau)
    dt = _MARGIN * min(limit, _LONGEST / local.sum())
    physical = _BY_CONVECTION * local[CONVECTION] + _BY_REACTION * local[REACTION]
    grows = spectrum.growth_rate(jacobian, start, total, dt, tableau) > physical + _NOISE / dt

    beta0 = space.method.beta0
    cause = f"beta0 = {beta0:g} is" if beta0 else "The automatic penalty is"
    if beta0:
        # Half a percent more, so that rounding to three digits leaves enough.
        remedy = f"Leave beta0 out, or give at least {1.005 * space.penalty.enough:.3g}."
    elif space.method.variant != "conormal":
        remedy = "Use variant='conormal', better shaped cells, or a little isotropic diffusion."
    else:
        remedy = "Use better shaped cells, or a little isotropic diffusion."
    # Against a Dirichlet value, a constant state of a nonlinear problem may truly grow.
    if grows and not (ready.nonlinear and space.problem.bcs):
        raise InputError(
            f"{cause} too small for this mesh and tensor: the scheme has a growing mode, which "
            f"the limiter would turn into a bounded, wrong answer. {remedy}"
        )
    if space.penalty.short:
        warn(
            f"{cause} less than what assures stability on this mesh and tensor. A short search "
            f"{'suggests a' if grows else 'found no fast'} growing mode. {remedy}"
        )
