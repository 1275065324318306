"""The rarer parts of UFL."""

import firedrake as fd
import pytest
import scipy.integrate
import scipy.special
from support import mass, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSError, MPSStepper, Neumann, ddg_form

BESSEL = [
    (fd.bessel_J, scipy.special.jv, 0.5),
    (fd.bessel_Y, scipy.special.yv, 1.5),
    (fd.bessel_I, scipy.special.iv, 1),
    (fd.bessel_K, scipy.special.kv, 0.25),
]


def gained(problem, **options):
    """The rate at which the mass grows in one Euler step."""
    before = mass(problem.u)
    MPSStepper(problem, scheme="euler", dt=0.1, limit=False, **options).advance()
    return (mass(problem.u) - before) / 0.1


@pytest.mark.parametrize("in_ufl, in_scipy, order", BESSEL)
def test_bessel_functions_that_c_lacks(in_ufl, in_scipy, order):
    mesh = unit_mesh(16, 1)
    u, (x,), t = unknown(mesh), fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    problem = ConvectionDiffusionProblem(u, source=in_ufl(order, 1 + x))
    wanted, _ = scipy.integrate.quad(lambda x: in_scipy(order, x), 1, 2)
    assert gained(problem) == pytest.approx(wanted, rel=1e-9)
    for refused in (
        lambda: MPSStepper(problem, backend="ufl"),
        lambda: ddg_form(problem),
        lambda: MPSStepper(ConvectionDiffusionProblem(u, source=in_ufl(order, 1 + u**2))),
        lambda: MPSStepper(ConvectionDiffusionProblem(u, source=in_ufl(order, 1 + t), t=t)),
    ):
        with pytest.raises(MPSError, match="only J and Y of whole order"):
            refused()


@pytest.mark.parametrize("backend", ["auto", "ufl"])
def test_an_extremum_passes_over_nan(backend):
    """u = x, so the same root is taken from stored values and in the kernel, on either side."""
    mesh = unit_mesh(64, 1)
    u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
    source = 0
    for root in (fd.sqrt(x - 0.5), fd.sqrt(u - 0.5)):
        source += fd.max_value(root, 0) + fd.max_value(0, root)
        source += fd.min_value(root, 1) + fd.min_value(1, root)
    problem = ConvectionDiffusionProblem(u, source=source, initial=x)
    # Each of the 8 terms has the root's integral, and the 4 minima are 1 on the other half.
    wanted = 8 * (2 / 3) * 0.5**1.5 + 4 * 0.5
    assert gained(problem, backend=backend) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("backend", ["auto", "ufl"])
def test_an_inflow_of_one_for_each_facet(backend):
    mesh = fd.RectangleMesh(3, 5, 1.0, 7.0, quadrilateral=True)
    wall = Neumann(1 / fd.FacetArea(mesh), (1, 3))
    problem = ConvectionDiffusionProblem(unknown(mesh), bcs=wall)
    assert gained(problem, backend=backend) == pytest.approx(5 + 3)


def test_facet_areas_of_an_extruded_mesh():
    mesh = fd.ExtrudedMesh(fd.IntervalMesh(3, 7.0), 5)
    wall = Neumann(1 / fd.FacetArea(mesh), (1, "top"))
    assert gained(ConvectionDiffusionProblem(unknown(mesh), bcs=wall)) == pytest.approx(5 + 3)


@pytest.mark.parallel([1, 2])
def test_a_symbolic_interpolation():
    """The trapezium rule for x² on four cells gives 11/32."""
    mesh = unit_mesh(4, 1)
    u, (x,), k = unknown(mesh), fd.SpatialCoordinate(mesh), fd.Constant(2.0)
    linear = fd.FunctionSpace(mesh, "CG", 1)
    ConvectionDiffusionProblem(u, initial=fd.interpolate(k * x**2, linear))
    assert mass(u) == pytest.approx(11 / 16)
    problem = ConvectionDiffusionProblem(u, source=k * fd.interpolate(x**2, linear), initial=0)
    assert gained(problem) == pytest.approx(11 / 16)
    with pytest.raises(MPSError, match="values that may change"):
        ConvectionDiffusionProblem(u, source=fd.interpolate(k * x**2, linear))


def test_a_cell_average_on_a_wall():
    mesh = unit_mesh(4, 1)
    wall = Neumann(fd.cell_avg(fd.SpatialCoordinate(mesh)[0]), 2)
    problem = ConvectionDiffusionProblem(unknown(mesh), bcs=wall)
    assert gained(problem) == pytest.approx(7 / 8)
    with pytest.raises(MPSError, match="cell_avg on facets"):
        MPSStepper(problem, backend="ufl")
