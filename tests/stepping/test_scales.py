"""Results scale with the unit of u, from 1e-300 to 1e20."""

import firedrake as fd
import numpy as np
import pytest
from support import l2_error, unknown

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, Neumann

units = pytest.mark.parametrize("unit", [1e-300, 1e-160, 1e20])
schemes = pytest.mark.parametrize("scheme", ["implicit", "rkl2", "ssprk33"])


def line(unit):
    mesh = fd.UnitIntervalMesh(12)
    return fd.SpatialCoordinate(mesh)[0], unknown(mesh), fd.Constant(unit)


def error(u, unit, exact):
    """The L2 error, in units of `unit`."""
    scaled = u.copy(deepcopy=True)
    scaled.dat.data[:] /= float(unit)
    return l2_error(scaled, exact)


@units
@schemes
def test_a_mode_decays(unit, scheme):
    x, u, unit = line(unit)
    problem = ConvectionDiffusionProblem(u, diffusivity=1.0, initial=unit * fd.cos(np.pi * x))
    MPSStepper(problem, scheme=scheme).run(0.1)
    assert error(u, unit, np.exp(-0.1 * np.pi**2) * fd.cos(np.pi * x)) < 5e-4


@units
@schemes
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_source_fills_an_empty_body(unit, scheme, nonlinear):
    """u = t x², in units of `unit`."""
    (x, u, unit), t = line(unit), fd.Constant(0.0)
    slope = fd.Constant(1.0 * nonlinear)
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=1 + u / unit if nonlinear else 1.0,
        source=unit * (x**2 - 2 * t - 6 * slope * t**2 * x**2),
        bcs=[Neumann(unit * 2 * t * (1 + slope * t), 2)],
        t=t,
    )
    MPSStepper(problem, scheme=scheme).run(0.1)
    assert error(u, unit, 0.1 * x**2) < 1e-5


@units
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_steady_state_from_zero(unit, nonlinear):
    x, u, unit = line(unit)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=1 + u / unit if nonlinear else 1.0, source=unit, bcs=[Dirichlet(0.0, 2)]
    )
    steady = MPSStepper(problem).run_to_steady_state()
    assert error(u, unit, fd.sqrt(2 - x**2) - 1 if nonlinear else (1 - x**2) / 2) < 2e-5
    assert steady.initial_residual == pytest.approx(float(unit), rel=1e-12, abs=0)


@units
def test_a_reaction_settles_in_its_stable_state(unit):
    _, u, unit = line(unit)
    source = u * (1 - u / unit)
    problem = ConvectionDiffusionProblem(u, diffusivity=1.0, source=source, initial=0.01 * unit)
    MPSStepper(problem).run_to_steady_state()
    assert error(u, unit, 1.0) < 1e-6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("unit", [1e-300, 1e20])
def test_an_iterative_solver(unit):
    x, u, unit = line(unit)
    problem = ConvectionDiffusionProblem(u, diffusivity=1.0, initial=unit * fd.cos(np.pi * x))
    parameters = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_atol": 1e-14 * float(unit)}
    MPSStepper(problem, scheme="implicit", solver_parameters=parameters).run(0.1)
    assert error(u, unit, np.exp(-0.1 * np.pi**2) * fd.cos(np.pi * x)) < 5e-4


@pytest.mark.parametrize("initial, source", [(0.0, 1e20), (1e-300, 1.0), (0.0, 1e-300)])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_stable_step_does_not_depend_on_the_source(initial, source, nonlinear):
    steps = []
    for start, rate in ((0.0, 0.0), (initial, source)):
        _, u, unit = line(source)
        a = 1 + u / unit if nonlinear else 1.0
        problem = ConvectionDiffusionProblem(
            u.assign(start), diffusivity=a, source=fd.Constant(rate)
        )
        steps.append(MPSStepper(problem).dt)
    assert steps[1] == pytest.approx(steps[0], rel=0.03)
