"""Bounds, mass, order and stability of whole runs."""

import firedrake as fd
import numpy as np
import pytest
from support import (
    eigenvalues,
    extremes,
    in_space_order,
    l2_error,
    mass,
    order,
    public_mesh,
    unknown,
)

from demos.meshes import distorted, kershaw, unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper

FULL = np.array([[1.0, 1.0], [1.0, 2.0]])


def gaussian(mesh, t):
    covariance = 0.07**2 * np.eye(2) + 2 * 0.002 * FULL * t
    x = fd.SpatialCoordinate(mesh) - fd.as_vector([0.5, 0.5])
    peak = fd.Constant(0.07**2 / np.sqrt(np.linalg.det(covariance)))
    return peak * fd.exp(-fd.dot(x, fd.Constant(np.linalg.inv(covariance)) * x) / 2)


@pytest.mark.parametrize(("make", "least"), [(distorted, 2.8), (kershaw, 2.6)])
def test_third_order_on_hard_meshes(make, least):
    errors = []
    for cells in (24, 48):
        mesh = make(cells)
        u = unknown(mesh)
        problem = ConvectionDiffusionProblem(u, diffusivity=0.002 * FULL, initial=gaussian(mesh, 0))
        stepper = MPSStepper(problem, bounds=(0, 1))
        stepper.run(0.1)
        assert stepper.report.minimum >= 0
        errors.append(l2_error(u, gaussian(mesh, 0.1)))
    assert order([24, 48], errors) >= least


@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("tensor", [np.eye(2), FULL, np.outer([0.6, 0.8], [0.6, 0.8])])
@pytest.mark.parametrize("make", [unit_mesh, distorted, kershaw])
def test_the_bare_operator_has_no_growing_mode(make, tensor, walls):
    bcs = [Dirichlet(0.0, "on_boundary")] * walls
    values = eigenvalues(ConvectionDiffusionProblem(unknown(make(6)), diffusivity=tensor, bcs=bcs))
    assert values.real.max() < 1e-12 * abs(values).max()


def rough_problem(mesh, **keywords):
    u, x = unknown(mesh), fd.SpatialCoordinate(mesh)
    points = np.vstack(mesh.comm.allgather(mesh.coordinates.dat.data_ro.reshape(-1, len(x))))
    middle = fd.Constant((points.min(axis=0) + 1.07 * points.max(axis=0)) / 2.07)
    return ConvectionDiffusionProblem(
        u,
        diffusivity=(1 + u**2) * fd.Constant(np.ones((len(x),) * 2) + 1e-3 * np.eye(len(x))),
        weight=1 + x[0] ** 2,
        initial=fd.conditional((x[0] - middle[0]) * (x[len(x) - 1] - middle[len(x) - 1]) > 0, 1, 0),
        **keywords,
    )


@pytest.mark.parametrize(
    "name",
    ["step-49", "no_flux_11", "t11_quad", "unitsquare_unstructured_quadrilaterals", "cube_hex"],
)
def test_a_jump_on_a_public_mesh_keeps_bounds_and_mass(name):
    problem = rough_problem(public_mesh(name))
    u, stepper = problem.u, MPSStepper(problem)
    start, before = u.copy(deepcopy=True), mass(u, problem.weight)
    assert stepper.bounds == (0, 1)
    for step in range(100):
        stepper.advance()
        assert stepper.report.minimum >= -1e-13 and stepper.report.maximum <= 1 + 1e-13
        assert u.dat.data_ro.min() >= 0 and u.dat.data_ro.max() <= 1
        if step % 20 == 19:
            low, high = extremes(u)
            assert low >= -1e-13 and high <= 1 + 1e-13
            assert mass(u, problem.weight) == pytest.approx(before, rel=1e-12)
    assert stepper.report.backend == "tuned"
    assert stepper.report.limited_cells > 0
    assert abs(u.dat.data_ro - start.dat.data_ro).max() > 0.05


MESHES = {
    "distorted": lambda comm: distorted(12, comm=comm),
    "gmsh": lambda comm: public_mesh("t11_quad", comm),
    "extruded": lambda comm: distorted(4, 3, comm=comm),
}


def rough_run(mesh, **options):
    problem = rough_problem(mesh, bcs=[Dirichlet(1.0, "on_boundary")])
    stepper = MPSStepper(problem, **options)
    for _ in range(25):
        stepper.advance()
    return in_space_order(problem.u), stepper


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", MESHES)
def test_ranks_agree(name):
    (shared, stepper), (alone, single) = (
        rough_run(MESHES[name](comm)) for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    assert stepper.t == pytest.approx(single.t, rel=1e-13)
    assert single.report.limited_cells > 0
    assert abs(shared - alone).max() < 1e-11
    assert all(report == stepper.report for report in fd.COMM_WORLD.allgather(stepper.report))


@pytest.mark.parallel([1, 2])
def test_backends_agree():
    (fast, first), (slow, second) = (rough_run(distorted(12), backend=b) for b in ("auto", "ufl"))
    assert (first.report.backend, second.report.backend) == ("tuned", "ufl")
    assert first.report.limited_cells > 0
    assert abs(fast - slow).max() < 1e-11


def test_a_field_far_from_zero_keeps_its_mass_over_many_steps():
    mesh = distorted(8)
    u, (x, _) = unknown(mesh), fd.SpatialCoordinate(mesh)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=[[1, 0], [0, 0]], initial=fd.conditional(x < 0.3, 12, 10)
    )
    stepper = MPSStepper(problem)
    before = mass(u)
    stepper.run(30_000 * stepper.dt)
    assert mass(u) == pytest.approx(before, rel=1e-13)


def test_the_loop_calls_no_assembly(monkeypatch):
    stepper = MPSStepper(rough_problem(distorted(6)))
    stepper.advance()
    monkeypatch.setattr(fd.op2.Parloop, "__call__", lambda _: pytest.fail("Firedrake assembled"))
    stepper.run(stepper.t + 10 * stepper.dt)
    assert stepper.report.steps == 11
