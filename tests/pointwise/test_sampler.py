import firedrake as fd
import numpy as np
import pytest
from support import public_mesh

from demos.meshes import distorted
from firedrake_mpsdg.mesh.cells import Cells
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
