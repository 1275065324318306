"""The options of `DDG`, and the schemes, each against an exact solution or a formula."""

import firedrake as fd
import numpy as np
import pytest
from support import l2_error, order, unknown

from demos import orders
from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import DDG, ConvectionDiffusionProblem, Dirichlet, MPSStepper
from firedrake_mpsdg.element.quadrature import lobatto
from firedrake_mpsdg.problem.limits import Limits
from firedrake_mpsdg.semidiscrete.system import System


def observed_order(dim, cells, **options):
    return order(cells, [orders.run(dim, count, **options).error for count in cells])


@pytest.mark.parametrize(
    "method",
    [
        DDG(6, variant="normal", lax_friedrichs="global"),
        DDG(5, lobatto_points=4, quadrature="lobatto"),
    ],
    ids=["the paper's fluxes", "lobatto"],
)
def test_third_order_in_2d(method):
    assert observed_order(2, (12, 24), method=method) > 2.8


@pytest.mark.parametrize("points", [3, 5])
def test_third_order_with_any_number_of_lobatto_points(points):
    method = DDG(5, lobatto_points=points, quadrature="lobatto")
    assert observed_order(1, (32, 64), method=method, bounds_at="test_set") > 2.8


def test_second_order_without_the_correction():
    assert 1.8 < observed_order(1, (64, 128), method=DDG(2, correction=False)) < 2.3


@pytest.mark.parametrize("scheme", ["ssprk43", "ssprk93", "ssprk104"])
def test_longer_steps_keep_third_order(scheme):
    errors, steps = [], []
    for cells, name in ((20, scheme), (40, scheme), (40, "ssprk33")):
        mesh = orders.periodic_box(cells, 1)
        (x,), u = fd.SpatialCoordinate(mesh), unknown(mesh)
        problem = ConvectionDiffusionProblem(u, flux=u, initial=fd.sin(2 * fd.pi * x))
        stepper = MPSStepper(problem, bounds=(-2, 2), scheme=name)
        stepper.run(1)
        errors.append(l2_error(u, fd.sin(2 * fd.pi * x)))
        steps.append(stepper.report.steps)
    assert order((20, 40), errors[:2]) > 2.8
    assert steps[1] < steps[2]


class Bare:
    """The bare operator, valid for u in [0, 1]."""

    def __init__(self, problem, method, backend="auto"):
        self.system = system = System(problem, method, Limits(0, 1), "nodes", backend, True)
        self.state, self._out = system.operator.new_state(), system.operator.new_state()
        self.state.owned[:] = np.arange(system.cells.count)[:, None] % 2
        system.admit(self.state.owned, 0.0)

    def __call__(self, values):
        """u_t at the nodes."""
        self.state.owned[:] = values
        self.system.operator.stage(self._out, self.state, 0.0, 1.0, keep=0.0)
        return self._out.owned.copy()

    def flux(self, left, right):
        """On two cells between closed walls: the mass that passes from the first to the second."""
        rates = self(np.array([[left], [right]]))
        return self.system.mass.weights.owned[1] @ rates[1]


def two_cells(flux, method):
    return Bare(ConvectionDiffusionProblem(u := unknown(unit_mesh(2, 1)), flux=flux(u)), method)


def s_shaped(u):
    return u**2 / (u**2 + (1 - u) ** 2)


def s_slope(u):
    return 2 * u * (1 - u) / (u**2 + (1 - u) ** 2) ** 2


@pytest.mark.parametrize("kind", ["local", "global"])
def test_the_wave_speed_of_a_non_convex_flux(kind):
    bare = two_cells(s_shaped, DDG(lax_friedrichs=kind))
    way = np.sign(np.diff(bare.system.cells.shapes.centres(np.arange(2))[:, 0])).item()
    for a, b in [(0, 1), (1, 0), (0.1, 0.3), (0.9, 0.45), (0.6, 0.8)]:
        speed = s_slope(0.5 if kind == "global" else np.clip(0.5, min(a, b), max(a, b)))
        expected = way * (s_shaped(a) + s_shaped(b)) / 2 - speed * (b - a) / 2
        assert bare.flux(a, b) == pytest.approx(expected, abs=1e-11)


def assert_monotone(bare):
    states = np.linspace(0, 1, 41)
    table = np.array([[bare.flux(a, b) for b in states] for a in states])
    assert np.diff(table, axis=0).min() > -1e-10
    assert np.diff(table, axis=1).max() < 1e-10


@pytest.mark.parametrize("waves", [0.501, 1.3, 4])
def test_the_local_flux_is_monotone_for_any_number_of_peaks(waves):
    assert_monotone(two_cells(lambda u: fd.sin(2 * fd.pi * waves * u), DDG()))


def test_the_local_flux_is_monotone_on_an_oblique_facet():
    """Neither component of f' has a peak in (0, 1), but f'·n = (u − u²)/√2 has."""
    mesh = fd.RectangleMesh(2, 1, 2, 1, quadrilateral=True)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[1, -1], [1, 1]] / np.sqrt(2)
    u = unknown(mesh)
    flux = fd.as_vector([u**2 / 2, u**3 / 3])
    assert_monotone(Bare(ConvectionDiffusionProblem(u, flux=flux), DDG()))


def test_the_two_variants_differ_only_off_the_diagonal():
    mesh, tensor = unit_mesh(3), fd.Constant(np.diag([1.0, 2.0]))
    problem = ConvectionDiffusionProblem(unknown(mesh), diffusivity=tensor)
    values = np.random.default_rng(0).random((9, 9))

    def gap():
        normal, conormal = (
            Bare(problem, DDG(6, variant=v))(values) for v in ("normal", "conormal")
        )
        return abs(normal - conormal).max() / abs(normal).max()

    assert gap() < 1e-13
    tensor.assign(np.array([[1.0, 1.0], [1.0, 2.0]]))
    assert gap() > 1e-2


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: distorted(3, 1),
        lambda: distorted(3),
        lambda: fd.ExtrudedMesh(distorted(3, 1), 2),
    ],
    ids=["intervals", "quadrilaterals", "extruded"],
)
def test_lobatto_quadrature_is_the_same_on_both_backends(mesh):
    mesh = mesh()
    u, x = unknown(mesh), fd.SpatialCoordinate(mesh)
    rough = fd.exp(3 * x[0] - 2 * x[len(x) - 1] ** 2)
    problem = ConvectionDiffusionProblem(
        u, flux=u * rough * x, weight=rough, bcs=[Dirichlet(x[0] ** 7, "on_boundary")]
    )
    method = DDG(lobatto_points=4, quadrature="lobatto")
    values = np.random.default_rng(0).random((problem.cells.count, problem.cells.nodes))
    tuned, assembled = (Bare(problem, method, backend)(values) for backend in ("auto", "ufl"))
    assert abs(tuned - assembled).max() < 1e-11 * abs(tuned).max()


@pytest.mark.parametrize("backend", ["auto", "ufl"])
def test_lobatto_quadrature_uses_its_points(backend):
    """The source is written in u = x, since one in x would be integrated adaptively."""
    u, (points, weights) = unknown(mesh := unit_mesh(2, 1)), lobatto(4)
    x = unknown(mesh).interpolate(fd.SpatialCoordinate(mesh)[0]).dat.data_ro.reshape(2, 3)
    problem = ConvectionDiffusionProblem(u, source=fd.exp(9 * u))
    bare = Bare(problem, DDG(lobatto_points=4, quadrature="lobatto"), backend)
    expected = sum(weights @ np.exp(9 * (k + points) / 2) / 2 for k in (0, 1))
    assert bare.system.mass.total(bare(x)) == pytest.approx(expected, rel=1e-13)
