"""Data that are narrower than a cell deliver their mass, and such coefficients get a warning."""

import firedrake as fd
import numpy as np
import pytest
from run_cases import shared
from support import extremes, mass, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSStepper,
    MPSWarning,
    Neumann,
    Robin,
    ddg_form,
)


def normal(x, centre, width):
    centre = centre if hasattr(centre, "ufl_shape") else fd.Constant(centre)
    return fd.exp(-(((x - centre) / fd.Constant(width)) ** 2) / 2) / fd.Constant(
        width * np.sqrt(2 * np.pi)
    )


def window(x, low, high):
    return fd.conditional(fd.And(x > fd.Constant(low), x < fd.Constant(high)), 1.0, 0.0)


def heated(mesh, t_end=0.1, options=None, **terms):
    u = unknown(mesh)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=1, **terms), **options or {})
    stepper.run(t_end)
    least, most = extremes(u)
    assert least >= -1e-13 * most and abs(stepper.report.budget.imbalance) < 1e-12 * mass(u)
    return u, stepper


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "centre, width, options",
    [
        (0.5, 0.005, {}),
        (0.55, 0.005, {}),
        (0.5271, 1e-7, {}),
        (0.55, 0.005, {"backend": "ufl"}),
        (0.55, 0.005, {"scheme": "implicit"}),
    ],
)
def test_a_thin_source(centre, width, options):
    (x,) = fd.SpatialCoordinate(mesh := unit_mesh(10, 1))
    u, _ = heated(mesh, options=options, source=normal(x, centre, width))
    assert mass(u) == pytest.approx(0.1, rel=1e-5)
    # The first cosine mode shows that the heat enters at the right place, to a tenth of a cell.
    wanted = np.cos(np.pi * centre) * -np.expm1(-0.1 * np.pi**2) / np.pi**2
    assert mass(u, fd.cos(np.pi * x)) == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("shape", ["spot", "disc", "line"])
def test_small_sources_on_a_distorted_mesh(shape):
    x, y = fd.SpatialCoordinate(mesh := distorted(6))
    source, total = {
        "spot": (normal(x, 0.41, 1e-3) * normal(y, 0.67, 1e-3), 1),
        "disc": (fd.conditional((x - 0.41) ** 2 + (y - 0.67) ** 2 < 1e-4, 1, 0), np.pi * 1e-4),
        "line": (normal(x + 0.2 * y, 0.6, 2e-3), 1),
    }[shape]
    u, _ = heated(mesh, 0.002, source=source)
    assert mass(u) == pytest.approx(0.002 * total, rel=1e-3)


def test_a_point_source_in_three_dimensions():
    x = fd.SpatialCoordinate(mesh := unit_mesh(3, 3))
    source = normal(x[0], 0.41, 2e-3) * normal(x[1], 0.2, 2e-3) * normal(x[2], 0.9, 2e-3)
    assert mass(heated(mesh, 0.002, source=source)[0]) == pytest.approx(0.002, rel=1e-4)


def test_a_thin_source_that_is_switched_on_or_moves():
    (x,), t = fd.SpatialCoordinate(mesh := unit_mesh(10, 1)), fd.Constant(0.0)
    u, _ = heated(mesh, source=fd.conditional(t > 0.04, normal(x, 0.53, 1e-3), 0), t=t)
    assert mass(u) == pytest.approx(0.06, rel=1e-4)
    u, _ = heated(mesh, 0.004, {"dt": 2e-4}, source=normal(x, 0.3 + 50 * t, 1e-3), t=t.assign(0))
    assert mass(u) == pytest.approx(0.004, rel=1e-4)
    assert mass(u, x) == pytest.approx(0.004 * 0.4, rel=0.02)


def test_a_thin_source_that_is_assigned():
    (x,), centre = fd.SpatialCoordinate(mesh := unit_mesh(10, 1)), fd.Constant(5.0)
    u = unknown(mesh)
    stepper = MPSStepper(
        ConvectionDiffusionProblem(u, diffusivity=1, source=normal(x, centre, 1e-3))
    )
    stepper.run(0.01)
    centre.assign(0.73)
    stepper.run(0.03)
    assert mass(u) == pytest.approx(0.02, rel=1e-5)


def test_a_thin_sink_in_proportion_to_u():
    """With fast diffusion u stays level, and decays at the sink's whole rate."""
    u = unknown(mesh := unit_mesh(10, 1))
    source = -normal(fd.SpatialCoordinate(mesh)[0], 0.53, 1e-3) * u
    problem = ConvectionDiffusionProblem(u, diffusivity=1e4, source=source, initial=1)
    MPSStepper(problem, scheme="implicit").run(1)
    assert mass(u) == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_beam_on_a_wall():
    _, y = fd.SpatialCoordinate(mesh := unit_mesh(6))
    u, _ = heated(mesh, 0.01, bcs=Neumann(normal(y, 0.37, 1e-3), 1))
    assert mass(u) == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("wall", [Dirichlet, lambda value, tag: Robin(1e3, value, tag)])
def test_a_thin_hot_strip(wall):
    _, y = fd.SpatialCoordinate(mesh := unit_mesh(10))
    u, stepper = heated(mesh, 0.02, bcs=wall(window(y, 0.42, 0.43), 1))
    assert stepper.bounds == (0, 1)
    wanted = 2 * np.sqrt(0.02 / np.pi) - 1e-3 * (wall is not Dirichlet)
    assert mass(u) == pytest.approx(0.01 * wanted, rel=0.03)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("background", [0.0, 293.15])
def test_a_thin_spill_at_the_start(background):
    x, y = fd.SpatialCoordinate(mesh := unit_mesh(6))
    initial = fd.Constant(background) + window(x, 0.401, 0.403) * window(y, 0.7, 0.71)
    u, stepper = heated(mesh, 0.002, initial=initial, weight=1 + x)
    assert mass(u - background, 1 + x) == pytest.approx(2e-5 * 1.402, rel=1e-3)
    assert stepper.bounds == pytest.approx((background, background + 1), rel=1e-14)


def test_a_thin_source_in_a_form_and_across_a_restart(tmp_path):
    def problem(mesh):
        source = normal(fd.SpatialCoordinate(mesh)[0], 0.53, 1e-3)
        return ConvectionDiffusionProblem(unknown(mesh), diffusivity=1, source=source)

    first = problem(unit_mesh(10, 1))
    assert fd.assemble(ddg_form(first)).dat.data_ro.sum() == pytest.approx(1, rel=1e-5)
    stepper = MPSStepper(first)
    stepper.run(0.01, checkpoint=(path := shared(tmp_path) / "run.h5"))
    stepper.run(0.02)
    second = problem((saved := Checkpoint(path)).mesh)
    MPSStepper(second, restart=saved).run(0.02)
    np.testing.assert_allclose(np.sort(second.u.dat.data_ro), np.sort(first.u.dat.data_ro), 1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["diffusivity", "weight", "flux"])
def test_a_layer_that_the_mesh_misses_is_named(name):
    u = unknown(mesh := unit_mesh(10, 1))
    layer = window(fd.SpatialCoordinate(mesh)[0], 0.52, 0.54)
    terms = {"diffusivity": 1 - 0.99 * layer, "weight": 1 + 99 * layer, "flux": (1 + 9 * layer) * u}
    bcs = [Neumann(1, 1), Dirichlet(0, 2)]
    with pytest.warns(MPSWarning, match=rf"The {name} .* the cell at \(0.55\)"):
        MPSStepper(ConvectionDiffusionProblem(u, bcs=bcs, **{"diffusivity": 1, name: terms[name]}))


def test_a_layer_that_the_mesh_holds_gets_no_warning():
    u = unknown(mesh := unit_mesh(50, 1))
    diffusivity = 1 - 0.99 * window(fd.SpatialCoordinate(mesh)[0], 0.52, 0.54)
    bcs = [Neumann(1, 1), Dirichlet(0, 2)]
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=diffusivity, bcs=bcs))
    stepper.run_to_steady_state()
    assert stepper.report.maximum == pytest.approx(2.98, rel=1e-7)


@pytest.mark.parametrize("kind", ["inclusion", "slope", "wave", "power", "decay"])
def test_resolved_coefficients_get_no_warning(kind):
    x, y = fd.SpatialCoordinate(mesh := distorted(12))
    diffusivity = {
        "inclusion": fd.conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.09, 100, 1),
        "slope": fd.conditional(y < 0.3 + 0.4 * x, 1e-3, 1),
        "wave": 1.1 + fd.sin(12 * x) * fd.cos(9 * y),
        "power": x**2 + y**2,
        "decay": fd.exp(-10 * y),
    }[kind]
    problem = ConvectionDiffusionProblem(unknown(mesh), diffusivity=diffusivity)
    assert fd.assemble(ddg_form(problem)).dat.norm == 0
