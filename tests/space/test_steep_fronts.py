"""With a steep A(u), the facet terms can hold up ripples that the limiter keeps within bounds."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import in_space_order, unknown

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper


def soaked(power, t):
    """∫ u for u_t = (u^power u_x)_x with u = 1 at a wall, from the similarity solution."""

    def slopes(eta, y):
        potential, flux, _ = y
        u = ((power + 1) * potential) ** (1 / (power + 1))
        return [flux, -eta / 2 * flux / u**power, u]

    # From a front at η = 1, where the flux is −u/2, to the wall; then scaled to u = 1 there.
    tiny = 1e-9
    u = (power * tiny / 2) ** (1 / power)
    start = [u ** (power + 1) / (power + 1), -u / 2, 0]
    potential, _, area = solve_ivp(slopes, [1 - tiny, 0], start, rtol=1e-9, atol=1e-16).y[:, -1]
    wall = ((power + 1) * potential) ** (1 / (power + 1))
    return -area / wall ** (1 + power / 2) * np.sqrt(t)


@pytest.mark.parametrize("power", [2, 4, 5, 8])
def test_a_wall_below_the_upper_bound_soaks_a_dry_medium(power):
    u = unknown(fd.UnitIntervalMesh(60))
    problem = ConvectionDiffusionProblem(u, diffusivity=u**power, bcs=[Dirichlet(1.0, 1)])
    stepper = MPSStepper(problem, bounds=(0, 2))
    stepper.run(0.2)
    assert stepper.report.mass == pytest.approx(soaked(power, 0.2), rel=0.02)
    assert np.diff(in_space_order(u)[:30]).max() < 0
