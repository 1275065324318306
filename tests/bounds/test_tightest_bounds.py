"""Default bounds are the concentration of what enters, or the level at which a reaction stops."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, mass, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, Neumann, Outflow


def ran(problem, t_end, **options):
    stepper = MPSStepper(problem, **options)
    stepper.run(t_end)
    (low, high), (least, most) = stepper.bounds, extremes(problem.u)
    assert low - 1e-13 * high <= least and most <= high * (1 + 1e-13)
    return stepper


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("speed, concentration", [(1, 1), (3e-6, 2.5e-9), (1e3, 1e20)])
def test_a_flux_inlet(speed, concentration):
    u, bcs = unknown(unit_mesh(20, 1)), [Neumann(speed * concentration, 1), Outflow(2)]
    stepper = ran(ConvectionDiffusionProblem(u, flux=fd.Constant(speed) * u, bcs=bcs), 0.5 / speed)
    assert stepper.bounds == (0, concentration)
    assert stepper.report.budget.boundaries[1] / concentration == pytest.approx(0.5, rel=1e-12)
    assert mass(u) / concentration == pytest.approx(0.5, rel=1e-5)


def test_an_inlet_that_grows_richer():
    u, t = unknown(unit_mesh(20, 1)), fd.Constant(0.0)
    bcs = [Neumann(fd.min_value(4 * t, 1), 1), Outflow(2)]
    assert ran(ConvectionDiffusionProblem(u, flux=u, bcs=bcs, t=t), 0.5).bounds == (0, 1)
    assert mass(u) == pytest.approx(0.375, rel=1e-5)


@pytest.mark.parametrize("scheme", ["ssprk33", "implicit"])
@pytest.mark.parametrize("edge", [0.1, 0.012])
def test_a_well(edge, scheme):
    """In the well u = 1 − exp(−t). It may be narrower than a cell."""
    u = unknown(mesh := unit_mesh(20, 1))
    (x,), edge = fd.SpatialCoordinate(mesh), fd.Constant(edge)
    source, flux = fd.conditional(x < edge, 1, 0), fd.min_value(x, edge) * u
    problem = ConvectionDiffusionProblem(u, flux=flux, source=source, bcs=Outflow(2))
    stepper = ran(problem, 8, scheme=scheme)
    assert stepper.bounds == pytest.approx((0, 1), abs=1e-5)
    assert stepper.report.budget.sources == pytest.approx(8 * float(edge), rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_a_pair_of_wells_in_a_computed_flow():
    mesh = fd.SquareMesh(12, 12, 120.0, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "RTCF", 1) * fd.FunctionSpace(mesh, "DQ", 0)
    inject, draw = (
        fd.conditional(fd.And(abs(x - at) < 5, abs(y - 55) < 5), 1e-5, 0) for at in (25, 85)
    )
    (v, p), (w, q), flow = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    darcy = (fd.dot(v, w) - p * fd.div(w) + q * fd.div(v)) * fd.dx + p * q * fd.Constant(0) * fd.dx
    walls = fd.DirichletBC(space.sub(0), 0, (1, 3, 4))
    fd.solve(darcy == (inject - draw / 2) * q * fd.dx, flow, bcs=walls)
    u = unknown(mesh)
    terms = {"flux": flow.sub(0) * u, "source": 0.035 * inject - draw / 2 * u, "weight": 0.3}
    stepper = ran(ConvectionDiffusionProblem(u, bcs=Outflow(2), **terms), 1e6)
    assert stepper.bounds == pytest.approx((0, 0.035), rel=1e-8)
    assert extremes(u)[1] > 0.0349


@pytest.mark.parallel([1, 2])
def test_map_coordinates_change_nothing():
    masses, along = [], np.array([np.cos(0.3), np.sin(0.3)])
    for offset in (0, 5e6):
        mesh = fd.SquareMesh(16, 16, 80.0, quadrilateral=True)
        points = mesh.coordinates.dat.data
        points[:] = points @ np.array([along, [-along[1], along[0]]]) + offset
        u, bcs = unknown(mesh), [Dirichlet(1, 1), Outflow(2)]
        stepper = ran(ConvectionDiffusionProblem(u, flux=u * fd.Constant(along), bcs=bcs), 100)
        assert stepper.bounds == (0, 1)
        masses.append(mass(u))
    assert masses[1] == pytest.approx(masses[0], rel=1e-8)


@pytest.mark.parametrize(
    "source, start, bounds",
    [
        (lambda u: 5 * u * (1 - u / 3e6), 0.01, (0.01, 3e6)),
        (lambda u: 0.5 - u, 2, (0.5, 2)),
        (lambda u: 290.0**4 - u**4, 900, (290, 900)),
        (lambda u: 1e-18 - u**2, 0, (0, 1e-9)),
        (lambda u: -u / (u + 0.1), 2, (0, 2)),
        (lambda u: fd.conditional(u < 20, 1, 0), 5, (5, 20)),
        (lambda u: 1 + u**2, 0, (0, None)),
    ],
)
def test_the_level_at_which_a_reaction_stops(source, start, bounds):
    u = unknown(unit_mesh(4, 1))
    problem = ConvectionDiffusionProblem(u, source=source(u), initial=start)
    assert MPSStepper(problem).bounds == bounds


def test_a_weak_source_in_a_fast_flow_leaves_no_bound():
    u, velocity = unknown(unit_mesh(4, 1)), fd.Constant([1e3])
    bcs = [Dirichlet(0, 1), Outflow(2)]
    problem = ConvectionDiffusionProblem(
        u, flux=velocity * u, source=1e-9 + fd.sin(u) ** 2, bcs=bcs
    )
    assert MPSStepper(problem).bounds == (0, None)


def test_an_assigned_wall_value_widens_the_bounds_that_are_enforced():
    u, value = unknown(unit_mesh(25, 1)), fd.Constant(0.0)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=1, bcs=Dirichlet(value, 1)))
    stepper.run(0.01)
    value.assign(2)
    stepper.run(0.02)
    assert stepper.bounds == (0, 2)
    assert mass(u) == pytest.approx(4 * np.sqrt(0.01 / np.pi), rel=1e-3)


def test_an_inlet_with_a_reaction_behind_it():
    u, bcs = unknown(fd.IntervalMesh(10, 100.0)), [Neumann(3e-6, 1), Outflow(2)]
    problem = ConvectionDiffusionProblem(u, flux=1e-5 * u, source=-2e-7 * u / (u + 0.01), bcs=bcs)
    assert MPSStepper(problem).bounds == (0, 0.3)
