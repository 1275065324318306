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
from support import in_space_order, l2_error, mass, order, unknown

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

LATENT = 10.0
#: Water that is one degree above its melting point.
WARM = LATENT + 1
#: The part of a cell by which a front may be misplaced. The limiter moves it by up to a fifth.
MISPLACED = 0.25


def melting(u, latent=LATENT):
    return fd.conditional(u > latent, 1, 0)


def water_potential(u, x, t):
    return np.maximum(u - LATENT, 0)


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
    assert sorptivity(lambda u: u > LATENT, 0, WARM) * 0.1**0.5 == pytest.approx(heat, rel=1e-4)
    equation = Equation(water_potential, 1, left=Wall("dirichlet", WARM))
    assert finite_volumes.solve(equation, 0.1, 100).mean() == pytest.approx(heat, rel=1e-3)


@pytest.mark.parametrize(("cells", "tolerance"), [(40, 0.05), (160, 0.015)])
def test_a_warm_wall_melts_ice(cells, tolerance):
    problem = warm_wall(fd.UnitIntervalMesh(cells))
    MPSStepper(problem).run(0.1)
    assert mass(problem.u) == pytest.approx(stefan_heat(0.1), rel=tolerance)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("cells", "tolerance"), [(40, 0.05), (160, 0.015)])
def test_warm_water_melts_the_ice_beside_it(cells, tolerance):
    mesh = fd.UnitIntervalMesh(cells)
    (x,) = fd.SpatialCoordinate(mesh)
    u, water = unknown(mesh), fd.conditional(x < 0.5, 1, 0)
    problem = ConvectionDiffusionProblem(u, diffusivity=melting(u), initial=WARM * water)
    stepper = MPSStepper(problem)
    stepper.run(0.02)
    assert not stepper.report.proven
    assert "integrates it over u" in stepper.report.why_not_proven
    speed = brentq(lambda s: np.sqrt(np.pi) * s * np.exp(s**2) * erfc(-s) - 1 / LATENT, 0, 3)
    crossed = 2 * np.sqrt(0.02 / np.pi) / erfc(-speed)
    assert mass(u, 1 - water) == pytest.approx(crossed, rel=tolerance)


@pytest.mark.parallel([1, 2])
def test_both_backends_melt_alike():
    results = []
    for backend in ("auto", "ufl"):
        problem = warm_wall(fd.UnitIntervalMesh(10))
        stepper = MPSStepper(problem, backend=backend)
        stepper.run(0.1)
        assert (stepper.report.backend == "ufl") == (backend == "ufl")
        assert mass(problem.u) == pytest.approx(stefan_heat(0.1), rel=0.05)
        results.append(in_space_order(problem.u))
    assert results[0] == pytest.approx(results[1], abs=1e-9)


def test_a_proof_is_refused_and_a_plain_form_warns():
    mesh = fd.UnitIntervalMesh(10)
    (x,) = fd.SpatialCoordinate(mesh)
    u = unknown(mesh)
    problem = ConvectionDiffusionProblem(u, diffusivity=melting(u), initial=WARM * x)
    with pytest.raises(MPSError, match="integrates it over u"):
        MPSStepper(problem, prove=True)
    with pytest.warns(MPSWarning, match="hold a front still"):
        ddg_form(problem)


@pytest.mark.parametrize("scheme", ["ssprk33", "rkl2", "implicit"])
def test_a_pond_freezes_in_si_units(scheme):
    """u is the enthalpy in J/m³. Ice and water conduct, and their mixture does not."""
    latent, ice, water, day = 3.06e8, 1.15e-6, 1.4e-7, 86400.0
    cold, warm = -20 * 1.93e6, latent + 5 * 4.18e6

    def law(u, where=fd.conditional):
        return where(u < 0, ice, where(u > latent, water, 0))

    problem = warm_wall(fd.IntervalMesh(40, 0.4), law, warm, cold)
    MPSStepper(problem, scheme=scheme).run(day)
    expected = sorptivity(lambda u: law(u, np.where), warm, cold) * np.sqrt(day)
    assert mass(problem.u - warm) == pytest.approx(expected, rel=0.02)


#: Each takes u and the module that has its functions.
SOILS = {
    "exponential": lambda u, m: 1e-9 * m.exp(30 * u),
    "smooth step": lambda u, m: 1e-4 * (1 + m.tanh((u - 0.3) / 0.002)),
    "narrow peak": lambda u, m: 1e-2 * m.exp(-(((u - 0.3) / 1e-3) ** 2)),
}


@pytest.mark.parametrize("name", SOILS)
def test_dry_soil_soaks_up_water(name):
    problem = warm_wall(fd.UnitIntervalMesh(40), lambda u: SOILS[name](u, fd), wall=0.4)
    MPSStepper(problem, scheme="rkl2").run(300.0)
    expected = sorptivity(lambda u: SOILS[name](u, np), 0, 0.4) * np.sqrt(300)
    assert mass(problem.u) == pytest.approx(expected, abs=MISPLACED * 0.4 / 40)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("power", [1.0, 5.0])
@pytest.mark.parametrize("opened", ["at once", "by assignment", "by a formula"])
def test_a_wall_wets_a_dry_medium_on_a_coarse_mesh(power, opened):
    """The far end is wet already, so the range of u does not change when the wall opens."""
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    u, t, value = unknown(mesh), fd.Constant(0.0), fd.Constant(float(opened == "at once"))
    start = 0.0 if opened == "at once" else 0.001
    wall = fd.conditional(t > start, 1, 0) if opened == "by a formula" else value
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=u ** fd.Constant(power),
        bcs=[Dirichlet(wall, 1)],
        initial=fd.conditional(x > 0.9, 1, 0),
        t=t,
    )
    stepper = MPSStepper(problem)
    stepper.run(start)
    value.assign(1.0)
    stepper.run(start + 0.02)
    expected = sorptivity(lambda u: u**power, 0, 1) * np.sqrt(0.02)
    assert mass(u) - 0.1 == pytest.approx(expected, rel=0.03)


@pytest.mark.parallel([1, 2])
def test_a_full_tensor_melts_as_its_normal_part_does():
    u = unknown(fd.PeriodicRectangleMesh(20, 4, 1, 1, direction="y", quadrilateral=True))
    diffusivity = melting(u) * fd.as_matrix([[2, 1], [1, 1]])
    problem = ConvectionDiffusionProblem(u, diffusivity=diffusivity, bcs=[Dirichlet(WARM, 1)])
    MPSStepper(problem).run(0.1)
    assert mass(u) == pytest.approx(stefan_heat(2 * 0.1), abs=MISPLACED * WARM / 20)


#: Each gives the diffusivity of water, and the u above which there is water.
LAYOUTS = {
    "two materials": lambda x, t, where: (where(x < 0.1, 1, 0.3), where(x < 0.1, LATENT, 5)),
    "threshold in x": lambda x, t, where: (1, LATENT - 8 * x),
    "threshold in t": lambda x, t, where: (1, LATENT - 30 * t),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_melting_point_that_varies(name):
    def potential(u, x, t):
        water, latent = LAYOUTS[name](x, t, np.where)
        return water * np.maximum(u - latent, 0)

    mesh = fd.UnitIntervalMesh(20)
    u, t = unknown(mesh), fd.Constant(0.0)
    water, latent = LAYOUTS[name](fd.SpatialCoordinate(mesh)[0], t, fd.conditional)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=water * melting(u, latent), bcs=[Dirichlet(WARM, 1)], t=t
    )
    MPSStepper(problem, scheme="rkl2").run(0.1)
    expected = finite_volumes.solve(Equation(potential, 1, left=Wall("dirichlet", WARM)), 0.1, 160)
    assert mass(u) == pytest.approx(expected.mean(), abs=MISPLACED * WARM / 20)


@pytest.mark.parametrize("transfer", [30.0, 300.0])
def test_a_robin_wall_melts_ice(transfer):
    u = unknown(fd.UnitIntervalMesh(40))
    bcs = [Robin(transfer, WARM, 1)]
    MPSStepper(ConvectionDiffusionProblem(u, diffusivity=melting(u), bcs=bcs)).run(0.1)
    equation = Equation(water_potential, 1, left=Wall("robin", WARM, transfer))
    expected = finite_volumes.solve(equation, 0.1, 200).mean()
    assert mass(u) == pytest.approx(expected, abs=MISPLACED * WARM / 40)


def test_a_narrow_band_of_conduction_sets_the_same_step_as_a_wide_one():
    def step(law):
        return MPSStepper(warm_wall(fd.UnitIntervalMesh(20), law)).dt

    band = step(lambda u: fd.conditional(abs(u - LATENT) < 1e-6, 1, 0))
    assert band == pytest.approx(step(melting), rel=0.05)


def test_a_restart_melts_as_an_unbroken_run_does(tmp_path):
    """u starts below the melting point, so the flux changes on the way."""

    def heated(mesh):
        u = unknown(mesh)
        return ConvectionDiffusionProblem(u, diffusivity=melting(u), bcs=[Neumann(30.0, 1)])

    path = tmp_path / "run.h5"
    unbroken = heated(fd.UnitIntervalMesh(10))
    stepper = MPSStepper(unbroken)
    stepper.run(0.05, checkpoint=path)
    stepper.run(0.1)
    saved = Checkpoint(path)
    resumed = heated(saved.mesh)
    MPSStepper(resumed, restart=saved).run(0.1)
    assert in_space_order(resumed.u) == pytest.approx(in_space_order(unbroken.u), abs=1e-9)


def test_third_order_where_a_steep_diffusivity_is_smooth():
    sizes, errors = [12, 24, 48], []
    for cells in sizes:
        mesh = fd.UnitIntervalMesh(cells)
        (x,) = fd.SpatialCoordinate(mesh)
        u, exact = unknown(mesh), fd.sin(np.pi / 2 * x)
        diffusivity = 0.1 + fd.exp(20 * (u - 1))
        source = -(fd.replace(diffusivity, {u: exact}) * exact.dx(0)).dx(0)
        problem = ConvectionDiffusionProblem(
            u,
            diffusivity=diffusivity,
            source=source,
            bcs=[Dirichlet(exact, "on_boundary")],
            initial=exact,
        )
        stepper = MPSStepper(problem)
        stepper.run(0.02)
        errors.append(l2_error(u, exact))
    assert order(sizes, errors) > 2.8
