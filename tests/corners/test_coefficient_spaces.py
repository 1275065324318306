"""Coefficients in any of Firedrake's spaces, and views of them, on both backends."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import in_space_order, mass, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    FokkerPlanckProblem,
    MPSError,
    MPSStepper,
    Neumann,
)

BACKENDS = ["auto", "ufl"]


def at_random(space, seed=0):
    function, random = fd.Function(space), np.random.default_rng(seed)
    for dat in function.dat:
        dat.data[:] = random.uniform(1, 2, dat.data.shape)
    return function


def one_step(mesh, backend="auto", **coefficients):
    """u after a unit Euler step from zero: the projection of what the source and walls bring."""
    u = unknown(mesh)
    problem = ConvectionDiffusionProblem(u, **coefficients)
    stepper = MPSStepper(problem, scheme="euler", dt=1.0, limit=False, backend=backend)
    stepper.advance()
    assert stepper.report.backend == {"auto": "tuned", "ufl": "ufl"}[backend]
    return u


def assert_delivered(u, form):
    """Check that ∫ u v is `form(v)`, as Firedrake assembles it, for all v."""
    v = fd.TestFunction(u.function_space())
    found, wanted = (fd.assemble(f).dat.data_ro for f in (u * v * fd.dx(degree=5), form(v)))
    np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_unit_source_whose_unknowns_are_integrals():
    mesh = unit_mesh(4)
    source = fd.Function(fd.FunctionSpace(mesh, "DQ L2", 0)).project(fd.Constant(1.0))
    assert mass(one_step(mesh, source=source)) == pytest.approx(1, rel=1e-7)


def test_a_bubble_is_not_a_constant():
    """On a unit cell the bubble is 16 x (1 − x) y (1 − y), with integral 4/9."""
    mesh = unit_mesh(4)
    element = fd.FiniteElement("Q", mesh.ufl_cell(), 2)["interior"]
    source = fd.Function(fd.FunctionSpace(mesh, element)).assign(1)
    assert mass(one_step(mesh, source=source)) == pytest.approx(4 / 9, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_symmetric_tensor_in_each_cell():
    """Only A₁₁ acts on a wave along x, which decays as exp(−4π² A₁₁ t)."""
    mesh = fd.PeriodicUnitSquareMesh(16, 3, quadrilateral=True)
    tensor = fd.Function(fd.TensorFunctionSpace(mesh, "DQ", 0, symmetry=True))
    tensor.interpolate(fd.as_matrix([[0.02, 0.01], [0.01, 0.05]]))
    u, wave = unknown(mesh), fd.sin(2 * np.pi * fd.SpatialCoordinate(mesh)[0])
    MPSStepper(ConvectionDiffusionProblem(u, diffusivity=tensor, initial=wave)).run(0.5)
    assert 2 * mass(u, wave) == pytest.approx(np.exp(-4 * np.pi**2 * 0.01), rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_hybridised_solution_with_its_trace():
    mesh = distorted(3)
    w = at_random(fd.FunctionSpace(mesh, "DQ", 0) * fd.FunctionSpace(mesh, "HDiv Trace", 1))
    pressure, trace = fd.split(w)
    u = one_step(mesh, source=pressure, bcs=Neumann(trace, "on_boundary"))
    assert_delivered(u, lambda v: pressure * v * fd.dx(degree=5) + trace * v * fd.ds(degree=5))
    with pytest.raises(MPSError, match="trace space, which only boundary data may"):
        one_step(mesh, source=trace)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("backend", BACKENDS)
def test_values_at_quadrature_points(backend):
    mesh = distorted(3)
    source = at_random(fd.VectorFunctionSpace(mesh, "Quadrature", 5))[1]
    u = one_step(mesh, backend, source=source)
    assert_delivered(u, lambda v: source * v * fd.dx(degree=5))


def test_whole_numbers_in_each_cell():
    mesh = unit_mesh(4, 1)
    tags = fd.Function(fd.FunctionSpace(mesh, "DG", 0), dtype=np.int32)
    tags.dat.data[:] = 1, 2, 4, 8
    assert mass(one_step(mesh, source=tags**-1)) == pytest.approx(15 / 32)
    with pytest.raises(MPSError, match="not doubles"):
        one_step(mesh, "ufl", source=tags**-1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_view_that_is_assigned_mid_run(backend):
    """The reference is the same run on one rank, with a scalar Function for the view."""
    results = []
    for comm, is_view in ((fd.COMM_WORLD, True), (fd.COMM_SELF, False)):
        mesh = unit_mesh(8, 1, comm)
        u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
        whole = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)).assign(0.1)
        k = whole.sub(1) if is_view else fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(0.1)
        problem = ConvectionDiffusionProblem(u, diffusivity=k, initial=fd.cos(np.pi * x))
        stepper = MPSStepper(problem, dt=1e-4, backend=backend)
        stepper.run(0.001)
        if is_view:
            whole.interpolate(fd.as_vector([7, 0.2 + x**2]))
        else:
            k.interpolate(0.2 + x**2)
        stepper.run(0.002)
        results.append(in_space_order(u))
    np.testing.assert_allclose(*results, atol=1e-12)


def mixed_with_u(line):
    w = fd.Function(fd.VectorFunctionSpace(line.mesh(), "CG", 1, dim=2) * line)
    w.sub(0).assign(1)
    other, same = fd.split(w)
    return w.sub(1), same * other[1] + other[0].dx(0)


def vector_with_u(line):
    w = fd.Function(fd.VectorFunctionSpace(line.mesh(), "DG", 2, dim=2))
    w.dat.data[:, 0] = 1
    return w.sub(1), w[1] * w.sub(0)


def shallow_copy(line):
    u = fd.Function(line)
    return u, u.copy()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [mixed_with_u, vector_with_u, shallow_copy])
def test_u_under_another_name(make):
    u, alias = make(unknown(unit_mesh(4, 1)).function_space())
    MPSStepper(ConvectionDiffusionProblem(u, source=-alias, initial=1)).run(1.0)
    np.testing.assert_allclose(u.dat.data_ro, np.exp(-1), rtol=1e-6)


def test_a_density_under_another_name():
    rho, alias = mixed_with_u(unknown(unit_mesh(4, 1)).function_space())
    problem = FokkerPlanckProblem(rho, 0, diffusivity=0, source=-alias, initial=1)
    MPSStepper(problem).run(1.0)
    np.testing.assert_allclose(rho.dat.data_ro, np.exp(-1), rtol=1e-6)


def test_the_values_of_u_in_another_space_are_refused():
    u = unknown(mesh := unit_mesh(4, 1))
    other = fd.Function(unknown(mesh, variant="equispaced").function_space(), val=u.dat)
    with pytest.raises(MPSError, match="shares its values with u"):
        ConvectionDiffusionProblem(u, source=other)


MESHES = {
    "interval": lambda: distorted(5, 1),
    "quadrilateral": lambda: distorted(3),
    "extruded": lambda: fd.ExtrudedMesh(distorted(3, 1), 2),
}
#: The family, its lowest degree and its variants.
ON_LINES = [
    ("DG", 0, [None, "equispaced", "integral"]),
    ("CG", 1, [None, "equispaced", "integral"]),
    ("DG L2", 0, [None]),
    ("Bernstein", 1, [None]),
    ("Hermite", 3, [None]),
]
ON_SQUARES = [
    ("DQ", 0, [None, "equispaced", "integral"]),
    ("Q", 1, [None, "equispaced", "integral"]),
    ("DQ L2", 0, [None]),
    ("RTCF", 1, [None]),
    ("RTCE", 1, [None]),
]
FAMILIES = {
    "interval": ON_LINES,
    "quadrilateral": [*ON_SQUARES, ("DPC", 1, [None]), ("S", 1, [None])],
    "extruded": ON_SQUARES,
}
SHAPES = {
    "plain": lambda element: element,
    "broken": fd.BrokenElement,
    "vector": lambda element: fd.VectorElement(element, dim=3),
    "tensor": lambda element: fd.TensorElement(element, shape=(2, 3)),
    "symmetric": lambda element: fd.TensorElement(element, shape=(2, 2), symmetry=True),
    "mixed": lambda element: fd.MixedElement([fd.VectorElement(element, dim=2), element]),
}


@st.composite
def coefficients(draw):
    """A kind of mesh, an element and its shape, and the way by `sub` to the part that is used."""
    kind = draw(st.sampled_from(sorted(MESHES)))
    family, lowest, variants = draw(st.sampled_from(FAMILIES[kind]))
    degree = lowest + draw(st.sampled_from([0, 0, 1])) * (family != "Hermite")
    shapes = ["plain", "broken", "vector"] if family.startswith("RTC") else list(SHAPES)
    variant, shape = draw(st.sampled_from(variants)), draw(st.sampled_from(shapes))
    return kind, family, degree, variant, shape, draw(st.sampled_from([(), (1,), (0, 1)]))


@settings(max_examples=10, derandomize=True, database=None, deadline=None)
@given(coefficients())
def test_the_backends_agree_on_any_coefficient(drawn):
    """A flux is evaluated in cells and on both sides of facets. It changes between the steps."""
    kind, family, degree, variant, shape, path = drawn
    mesh = MESHES[kind]()
    element = fd.FiniteElement(family, mesh.ufl_cell(), degree, variant=variant)
    whole = part = at_random(fd.FunctionSpace(mesh, SHAPES[shape](element)))
    for number in path:
        part = part.sub(number) if part.ufl_element().sub_elements else part
    # Each entry has a weight of its own, so that a swap shows.
    scalar = sum((k + 1) * part[entry] for k, entry in enumerate(np.ndindex(part.ufl_shape)))
    flux = scalar * fd.as_vector([1, 2][: mesh.topological_dimension])
    steppers, results = [], [unknown(mesh) for _ in BACKENDS]
    for u, backend in zip(results, BACKENDS, strict=True):
        problem = ConvectionDiffusionProblem(u, flux=flux)
        steppers.append(MPSStepper(problem, scheme="euler", dt=1.0, limit=False, backend=backend))
    assert [stepper.report.backend for stepper in steppers] == ["tuned", "ufl"]
    for seed in (1, 2):
        for stepper in steppers:
            stepper.advance()
        tuned, assembled = (u.dat.data_ro for u in results)
        np.testing.assert_allclose(tuned, assembled, atol=1e-11 * abs(assembled).max())
        whole.assign(at_random(whole.function_space(), seed))


def test_a_symbol_without_values_is_refused():
    u = unknown(unit_mesh(2, 1))
    for source, words in [
        (ufl.Coefficient(u.function_space()), "has no values"),
        (1j * u, "complex"),
        (fd.avg(u), "one side of a facet"),
    ]:
        with pytest.raises(MPSError, match=words):
            ConvectionDiffusionProblem(u, source=source)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_table_of_constants_is_read_as_it_is_shown_whatever_its_shape_and_layout(backend):
    for columns in (2, 3):
        entries = np.arange(1.0, 2 * columns + 1).reshape(columns, 2).T
        table = fd.Constant(entries)
        u = one_step(unit_mesh(2), backend, source=table[1, 0], initial=table[0, 1])
        assert u.dat.data_ro == pytest.approx(2 + 3)
        assert table.values().tolist() == entries.ravel().tolist()
