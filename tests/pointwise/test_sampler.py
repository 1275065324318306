import firedrake as fd
import numpy as np
import pytest
from support import public_mesh

from demos.meshes import distorted
from firedrake_mpsdg.mesh.cells import Cells
from firedrake_mpsdg.method.quadrature import gauss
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
    cells, rule = Cells(mesh), gauss(3)
    field = fd.Function(fd.FunctionSpace(mesh, "DG" if cells.dim == 1 else "DQ", 1))
    field.dat.data[:] = np.random.default_rng(0).random(field.dat.data.shape)
    integrand = fd.jump(field) ** 2
    sampler = Sampler(cells, [integrand, Map.MEASURE], rule.points, on_face=True)
    values, area = sampler(cells.facets())
    # `facets` gives each one from both sides.
    total = cells.sum(((values * area) @ rule.grid_weights(cells.dim - 1)).sum()) / 2
    measures = [fd.dS_h, fd.dS_v] if mesh.extruded else [fd.dS]
    wanted = sum(fd.assemble(integrand * measure(degree=5)) for measure in measures)
    assert total == pytest.approx(wanted, rel=1e-12)
    assert wanted > 0.1
