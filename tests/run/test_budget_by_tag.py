"""The inflow through each boundary tag, also where one condition covers several."""

import firedrake as fd
import numpy as np
import pytest
from run_cases import shared
from support import unknown

from firedrake_mpsdg import Checkpoint, ConvectionDiffusionProblem, Dirichlet, MPSStepper, Neumann


def sloping(mesh, sub_domain):
    """u = x + 2 y (+ 3 z) is steady, and its flux through each side is known."""
    slope = sum((k + 1) * x for k, x in enumerate(fd.SpatialCoordinate(mesh)))
    walls = Dirichlet(slope, sub_domain)
    return ConvectionDiffusionProblem(unknown(mesh), diffusivity=1, bcs=walls, initial=slope)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("sub_domain", "options"),
    [
        ("on_boundary", {}),
        ((4, 2, 1, 3), {"scheme": "implicit"}),
        ("on_boundary", {"backend": "ufl"}),
    ],
)
def test_each_side_has_its_own_flux(sub_domain, options):
    mesh = fd.UnitSquareMesh(5, 3, quadrilateral=True)
    stepper = MPSStepper(sloping(mesh, sub_domain), **options)
    stepper.run(0.01, progress=False)
    budget = stepper.report.budget
    assert budget.by_tag == pytest.approx({1: -0.01, 2: 0.01, 3: -0.02, 4: 0.02}, rel=1e-9)
    assert budget.boundaries == {sub_domain: pytest.approx(0, abs=1e-12)}
    assert budget.boundaries[4] == budget.by_tag[4]


def test_the_top_and_the_bottom_have_theirs():
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 4)
    stepper = MPSStepper(sloping(mesh, ("top", "on_boundary", "bottom")))
    stepper.run(0.01, progress=False)
    expected = {1: -0.01, 2: 0.01, "bottom": -0.02, "top": 0.02}
    assert stepper.report.budget.by_tag == pytest.approx(expected, rel=1e-9)


def test_what_the_limiter_passes_through_a_wall_goes_to_its_own_tag():
    mesh = fd.UnitIntervalMesh(25)
    (x,) = fd.SpatialCoordinate(mesh)
    walls = Dirichlet(1 - x, "on_boundary")
    problem = ConvectionDiffusionProblem(unknown(mesh), diffusivity=1, bcs=walls)
    stepper = MPSStepper(problem, scheme="ssprk33")
    stepper.run(0.01, progress=False)
    heat = 2 * np.sqrt(0.01 / np.pi)
    assert stepper.report.limited_cells
    assert stepper.report.budget.by_tag == pytest.approx({1: heat, 2: 0}, rel=1e-3, abs=1e-9)


def test_the_tags_go_on_across_a_restart(tmp_path):
    def fed(mesh):
        (x,) = fd.SpatialCoordinate(mesh)
        return ConvectionDiffusionProblem(unknown(mesh), diffusivity=1, bcs=Neumann(1 + x, (1, 2)))

    path = shared(tmp_path) / "run.h5"
    MPSStepper(fed(fd.UnitIntervalMesh(4))).run(0.1, checkpoint=path, progress=False)
    saved = Checkpoint(path)
    stepper = MPSStepper(fed(saved.mesh), restart=saved)
    stepper.run(0.3, progress=False)
    assert stepper.report.budget.by_tag == pytest.approx({1: 0.3, 2: 0.6}, rel=1e-10)
