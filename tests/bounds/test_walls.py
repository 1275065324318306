"""With the bounds on, walls pass the heat that exact solutions say they should."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc, erfcx
from support import extremes, in_space_order, mass, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, Outflow, Robin

SCHEMES = ["ssprk33", "rkl2", "implicit"]


def heat(mesh, t_end, options=None, bounds=(0, 1), **coefficients):
    """∫ M u after a run, which must have kept its bounds and its budget."""
    u = unknown(mesh)
    problem = ConvectionDiffusionProblem(u, **coefficients)
    stepper = MPSStepper(problem, bounds=bounds, **options or {})
    stepper.run(t_end)
    (low, high), (least, most) = stepper.bounds, extremes(u)
    assert low - 1e-13 * high <= least and most <= high * (1 + 1e-13)
    budget, found = stepper.report.budget, mass(u, problem.weight)
    assert found == pytest.approx(budget.initial + sum(budget.boundaries.values()), rel=1e-12)
    return found


def half_space(t, diffusivity=1.0):
    """The heat that has entered through a unit of a wall that is held at 1."""
    return 2 * np.sqrt(diffusivity * t / np.pi)


def fibres(*direction):
    """1 along the direction, and 1e-3 across it."""
    along = np.outer(direction, direction) / np.dot(direction, direction)
    return along + 1e-3 * (np.eye(len(direction)) - along)


def window(x, low, high):
    return fd.conditional(fd.And(x > low, x < high), 1.0, 0.0)


@pytest.mark.parametrize("scheme", [*SCHEMES, "ssprk104"])
def test_a_heated_wall(scheme):
    found = heat(unit_mesh(25, 1), 0.01, {"scheme": scheme}, diffusivity=1, bcs=Dirichlet(1, 1))
    assert found == pytest.approx(half_space(0.01), rel=1e-3)


def hot_strip(mesh):
    tensor = fibres(np.cos(0.5), np.sin(0.5))
    wall = Dirichlet(window(fd.SpatialCoordinate(mesh)[1], 0.2, 0.4), 1)
    return {"diffusivity": tensor, "bcs": wall}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_hot_strip_under_strong_anisotropy(scheme):
    """Integrating along the wall leaves the 1D problem with A₁₁."""
    terms = hot_strip(mesh := unit_mesh(10))
    wanted = 0.2 * half_space(0.03, terms["diffusivity"][0, 0])
    assert heat(mesh, 0.03, {"scheme": scheme}, **terms) == pytest.approx(wanted, rel=0.01)


@pytest.mark.parallel([2, 3])
def test_the_walls_do_not_depend_on_the_partition():
    results = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        u = unknown(mesh := unit_mesh(10, comm=comm))
        MPSStepper(ConvectionDiffusionProblem(u, **hot_strip(mesh))).run(0.002)
        results.append(in_space_order(u))
    np.testing.assert_allclose(*results, atol=1e-11)


def test_a_hot_patch_in_three_dimensions():
    mesh, tensor = unit_mesh(10, 3), fibres(1, 0.4, 0.3)
    _, y, z = fd.SpatialCoordinate(mesh)
    wall = Dirichlet(window(y, 0.2, 0.5) * window(z, 0.3, 0.5), 1)
    found = heat(mesh, 0.02, diffusivity=tensor, bcs=wall)
    assert found == pytest.approx(0.06 * half_space(0.02, tensor[0, 0]), rel=0.015)


def test_walls_that_meet():
    """1 − u is a product of two 1D solutions."""
    found = heat(unit_mesh(10), 0.01, diffusivity=np.eye(2), bcs=Dirichlet(1, (1, 3)))
    assert found == pytest.approx(1 - (1 - half_space(0.01)) ** 2, rel=2e-3)


@pytest.mark.parametrize("transfer", [5, 30, 5000])
def test_a_robin_wall(transfer):
    found = heat(unit_mesh(12, 1), 0.01, diffusivity=1, bcs=Robin(transfer, 1.0, 1))
    wanted = half_space(0.01) + (erfcx(transfer * 0.1) - 1) / transfer
    assert found == pytest.approx(wanted, rel=2e-3)


def test_quenching_steel_in_si_units_with_default_bounds():
    capacity, conductivity, transfer, t = 3.6e6, 40.0, 5e3, 20.0
    terms = {"weight": capacity, "diffusivity": conductivity, "initial": 1100.0}
    left = heat(fd.IntervalMesh(12, 0.1), t, bounds=None, bcs=Robin(transfer, 300.0, 1), **terms)
    depth = np.sqrt(conductivity / capacity * t)
    biot = transfer * depth / conductivity
    lost = 800 * capacity * depth * (2 / np.sqrt(np.pi) + (erfcx(biot) - 1) / biot)
    assert 110 * capacity - left == pytest.approx(lost, rel=1e-3)


def ogata_banks(speed, diffusivity, t):
    """The mass in a half-line whose end is held at 1."""
    spread = 2 * np.sqrt(diffusivity * t)

    def u(x):
        ahead, behind = (x - speed * t) / spread, (x + speed * t) / spread
        if speed < 0:
            return (erfc(ahead) + np.exp(speed * x / diffusivity) * erfc(behind)) / 2
        return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2

    return quad(u, 0, 10, points=[0.1, abs(speed) * t])[0]


@pytest.mark.parametrize("scheme", ["ssprk33", "implicit"])
@pytest.mark.parametrize("diffusivity", [0.5, 0.02, 0.004])
def test_the_inlet_of_a_column(diffusivity, scheme):
    u, bcs = unknown(fd.IntervalMesh(80, 10.0)), [Dirichlet(1, 1), Outflow(2)]
    problem = ConvectionDiffusionProblem(u, diffusivity=diffusivity, flux=u, bcs=bcs)
    MPSStepper(problem, bounds=(0, 1), scheme=scheme).run(1.4)
    assert mass(u) == pytest.approx(ogata_banks(1, diffusivity, 1.4), rel=1.5e-3)


@pytest.mark.parametrize("diffusivity", [0.5, 0.1])
def test_diffusion_from_an_outlet_against_the_flow(diffusivity):
    u, bcs = unknown(fd.IntervalMesh(80, 10.0)), [Dirichlet(1, 1), Outflow(2)]
    MPSStepper(ConvectionDiffusionProblem(u, diffusivity=diffusivity, flux=-u, bcs=bcs)).run(0.4)
    assert mass(u) == pytest.approx(ogata_banks(-1, diffusivity, 0.4), rel=3e-3)
