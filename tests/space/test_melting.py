"""Diffusivities that vanish, jump or are very steep in u, as in melting, freezing and dry soil.

In Stefan's problem u is the enthalpy: ice holds between 0 and `LATENT`, and only water conducts.
"""

import finite_volumes
import firedrake as fd
import numpy as np
import pytest
from finite_volumes import Equation, Wall
from scipy.optimize import brentq
from scipy.special import erf, erfc
from support import cell_means, in_space_order, l2_error, mass, order, unknown

from demos.meshes import distorted
from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    MPSWarning,
    Neumann,
    Robin,
    ddg_form,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LATENT = 10.0
#: Water that is one degree above its melting point.
WARM = LATENT + 1


def melting(u, latent=LATENT):
    return fd.conditional(u > latent, 1, 0)


def warm_wall(mesh, law=melting, start=0.0, wall=WARM):
    u = unknown(mesh).assign(start)
    return ConvectionDiffusionProblem(u, diffusivity=law(u), bcs=[Dirichlet(wall, 1)])


def stefan_heat(t, latent=LATENT, warmth=1.0):
    """What has entered through a warm wall. The front is at 2 λ √t."""
    speed = brentq(lambda s: np.sqrt(np.pi) * s * np.exp(s**2) * erf(s) - warmth / latent, 0, 3)
    return 2 * warmth * np.sqrt(t / np.pi) / erf(speed)


def sorptivity(law, start, wall):
    """What has entered a half line through a wall by t = 1, by Philip and Knight's iteration.

    `flux` is the similarity solution's flux at each level of u, over that at the wall.
    """
    parts = 200_000
    levels = (np.arange(parts) + 0.5) / parts
    conductances = law(start + (wall - start) * levels) / parts
    flux = levels
    for _ in range(40):
        below = np.cumsum(levels * conductances / flux)
        above = np.cumsum((conductances / flux)[::-1])[::-1] - conductances / flux
        flux = (flux + (below + levels * above) / below[-1]) / 2
    return (wall - start) * np.sqrt(2 * below[-1])


def test_the_references_agree():
    heat = stefan_heat(0.1)
    assert heat == pytest.approx(1.46032, abs=1e-5)
    assert sorptivity(lambda u: u > LATENT, 0, WARM) * 0.1**0.5 == pytest.approx(heat, rel=1e-4)
    equation = Equation(lambda u, x, t: np.maximum(u - LATENT, 0), 1, left=Wall("dirichlet", WARM))
    assert finite_volumes.solve(equation, 0.1, 100).mean() == pytest.approx(heat, rel=1e-3)


@pytest.mark.parametrize(("cells", "tolerance"), [(40, 0.05), (160, 0.015)])
def test_a_warm_wall_melts_ice(cells, tolerance):
    problem = warm_wall(fd.UnitIntervalMesh(cells))
    MPSStepper(problem).run(0.1)
    assert mass(problem.u) == pytest.approx(stefan_heat(0.1), rel=tolerance)


@pytest.mark.parametrize(("cells", "tolerance"), [(40, 0.05), (160, 0.015)])
def test_warm_water_melts_the_ice_beside_it(cells, tolerance):
    mesh = fd.UnitIntervalMesh(cells)
    (x,) = fd.SpatialCoordinate(mesh)
    u, water = unknown(mesh), fd.conditional(x < 0.5, 1, 0)
    MPSStepper(ConvectionDiffusionProblem(u, diffusivity=melting(u), initial=WARM * water)).run(
        0.02
    )
    speed = brentq(lambda s: np.sqrt(np.pi) * s * np.exp(s**2) * erfc(-s) - 1 / LATENT, 0, 3)
    crossed = 2 * np.sqrt(0.02 / np.pi) / erfc(-speed)
    assert mass(u, 1 - water) == pytest.approx(crossed, rel=tolerance)
