import firedrake as fd
import numpy as np
import pytest
from scipy.special import iv
from support import public_mesh

from demos.meshes import distorted
from firedrake_mpsdg._firedrake import measure
from firedrake_mpsdg.mesh.cells import Cells
from firedrake_mpsdg.pointwise.basis import basis_of
from firedrake_mpsdg.pointwise.sampler import Map, Sampler


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "make",
    [
        lambda: distorted(5, 1),
        lambda: distorted(4),
        lambda: distorted(3, 3),
        lambda: fd.ExtrudedMesh(distorted(4, 1), 3, periodic=True),
        lambda: public_mesh("cube_hex"),
    ],
    ids=["interval", "quadrilaterals", "extruded", "periodic-layers", "hexahedra"],
)
def test_a_discontinuous_field_has_two_sides(make):
    mesh = make()
    cells = Cells(mesh, 2)
    rule = cells.element.rule
    field = fd.Function(fd.FunctionSpace(mesh, "DG" if cells.dim == 1 else "DQ", 1))
    field.dat.data[:] = np.random.default_rng(0).random(field.dat.data.shape)
    integrand = fd.jump(field) ** 2
    sampler = Sampler(cells, [integrand, Map.MEASURE], rule, on_face=True)
    values, area = sampler(cells.facets())
    # `facets` gives each one from both sides.
    total = cells.sum(((values * area) @ rule.weights(on_face=True)).sum()) / 2
    measures = [fd.dS_h, fd.dS_v] if mesh.extruded else [fd.dS]
    wanted = sum(fd.assemble(integrand * measure(degree=5)) for measure in measures)
    assert total == pytest.approx(wanted, rel=1e-12)
    assert wanted > 0.1


def test_a_sampler_that_is_run_often_still_follows_its_constants():
    cells, k, t = Cells(distorted(50), 2), fd.Constant(1.0), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(cells.mesh)
    points = cells.element.nodes
    xs, ys = Sampler(cells, [x, y], points)(cells.volumes())
    sampler = Sampler(cells, [k * fd.exp(x * y) + fd.sin(x - t), 2.5 * y], points, time=t)
    for count in range(20):
        k.assign(count)
        moving, still = sampler(cells.volumes(), time=[0.0, count])
        np.testing.assert_allclose(
            moving[1], count * np.exp(xs * ys) + np.sin(xs - count), atol=1e-13
        )
        np.testing.assert_allclose(still[0], 2.5 * ys)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make", "family", "degree"),
    [
        (lambda: distorted(3), "RTCF", 2),
        (lambda: distorted(3), "RTCE", 1),
        (lambda: fd.UnitDiskMesh(1), "BDM", 1),
        (lambda: fd.UnitCubeMesh(1, 1, 2), "N1curl", 2),
        (lambda: distorted(2, 3), "NCF", 1),
        (lambda: distorted(2, 3), "Q", 2),
    ],
)
def test_a_tabulated_function_and_its_gradient_are_firedrakes(make, family, degree):
    mesh = make()
    cells = Cells(mesh, 2)
    rule = cells.element.rule
    field = fd.Function(fd.FunctionSpace(mesh, family, degree))
    field.dat.data[:] = np.random.default_rng(0).random(field.dat.data.shape)
    assert basis_of(field, cells)
    mix = fd.as_vector([1.0, 2.0, 3.0][: cells.dim])
    scalar = fd.dot(field, mix) if field.ufl_shape else field
    value = scalar + fd.dot(fd.grad(scalar), mix) / 7
    walls = ["exterior_facet_vert"] if mesh.extruded else ["exterior_facet"]
    for sites, kind in [(cells.volumes(), "cell"), (cells.walls("on_boundary"), *walls)]:
        values, size = Sampler(cells, [value, Map.MEASURE], rule, on_face=sites.on_face)(sites)
        total = cells.sum(((values**2 * size) @ rule.weights(sites.on_face)).sum())
        assert total == pytest.approx(fd.assemble(value**2 * measure(mesh, kind, rule)), rel=1e-11)


def test_reductions_and_rare_functions_match_numpy():
    cells, t = Cells(distorted(9), 2), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(cells.mesh)
    points = cells.element.nodes
    xs, ys = Sampler(cells, [x, y], points)(cells.volumes())
    formula = fd.bessel_I(1, x) * fd.atan2(y, 1 + t) + fd.sqrt(x - 0.3)
    sampler = Sampler(cells, [formula], points, time=t)
    times = np.array([0.0, 2.0])
    with np.errstate(invalid="ignore"):
        wanted = iv(1, xs) * np.arctan2(ys, 1 + times[:, None, None]) + np.sqrt(xs - 0.3)
    for _ in range(15):
        (largest,) = sampler.largest(cells.volumes(), time=times)
        (sums,) = sampler.sums(cells.volumes(), time=times)
        np.testing.assert_allclose(largest, wanted.max(axis=-1), rtol=1e-14)
        np.testing.assert_allclose(sums, wanted.sum(axis=-1), rtol=1e-14)
