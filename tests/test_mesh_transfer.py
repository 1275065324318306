import firedrake as fd
import pytest
from support import extremes, l2_error, mass, order, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import MPSError, transfer


def filled(mesh, formula):
    return unknown(mesh).interpolate(formula(fd.SpatialCoordinate(mesh)))


def coordinates(u):
    return fd.SpatialCoordinate(u.function_space().mesh())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sizes", [(12, 4), (4, 8), (7, 5)])
def test_a_jump_keeps_its_weighted_mass_and_its_bounds(sizes):
    meshes = [distorted(count, seed=count) for count in sizes]
    source = filled(meshes[0], lambda x: fd.conditional(x[0] + x[1] / 2 < 0.7, 1, 0))
    target, weights = unknown(meshes[1]), [fd.exp(fd.SpatialCoordinate(m)[0]) for m in meshes]
    assert transfer(source, target, bounds=(0, 1), weight=weights[0]) is target
    assert mass(target, weights[1]) == pytest.approx(mass(source, weights[0]), rel=1e-13)
    assert extremes(target) == pytest.approx((0, 1), abs=1e-14)


@pytest.mark.parallel([1, 2])
def test_each_coarse_cell_keeps_the_mass_of_its_fine_cells():
    source = filled(unit_mesh(8), lambda x: fd.conditional(x[0] ** 2 + x[1] < 0.6, 1, 0))
    target = transfer(source, unknown(unit_mesh(4)), bounds=(0, 1))

    def in_one_cell(u):
        x, y = coordinates(u)
        return mass(u, fd.conditional(fd.max_value(abs(x - 0.375), abs(y - 0.375)) < 0.125, 1, 0))

    assert 0 < in_one_cell(target) < 1 / 16
    assert in_one_cell(target) == pytest.approx(in_one_cell(source), rel=1e-13)


def test_third_order_between_unrelated_meshes():
    def hill(x):
        return fd.sin(fd.pi * x[0]) ** 2 * fd.sin(fd.pi * x[1]) ** 2

    errors = []
    for cells in (8, 16):
        target = transfer(filled(distorted(cells + cells // 4), hill), unknown(unit_mesh(cells)))
        errors.append(l2_error(target, hill(coordinates(target))))
    assert order((8, 16), errors) > 2.8


@pytest.mark.parametrize("dim", [1, 3])
def test_a_quadratic_is_unchanged(dim):
    def bowl(x):
        return 1 + x[0] * x[dim - 1]

    target = unknown(unit_mesh(3, dim), variant="equispaced")
    transfer(filled(unit_mesh(2, dim), bowl), target, bounds=(0, None))
    assert l2_error(target, bowl(coordinates(target))) < 1e-13


@pytest.mark.parallel([1, 2])
def test_bad_input_is_refused_and_leaves_the_target():
    source = filled(unit_mesh(8, 1), lambda x: x[0])
    for message, mesh, keywords in [
        ("mean outside the bounds", unit_mesh(4, 1), {"bounds": (0, 0.5)}),
        ("does not reach", fd.IntervalMesh(4, 2), {}),
        ("one domain", fd.IntervalMesh(4, 0.5), {}),
        ("dimension", unit_mesh(4), {}),
        ("not positive", unit_mesh(4, 1), {"weight": -1}),
    ]:
        target = unknown(mesh)
        with pytest.raises(MPSError, match=message):
            transfer(source, target, **keywords)
        assert not target.dat.data_ro.any()
