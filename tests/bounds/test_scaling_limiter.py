"""The limiter alone, on polynomials whose limited form is known."""

import firedrake as fd
import numpy as np
import pytest
from support import extremes, l2_error, mass, order, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import MPSError, ScalingLimiter


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("variant", ["spectral", "equispaced", "integral"])
def test_a_steep_line_becomes_x_in_every_variant(variant, dim):
    mesh = unit_mesh(1, dim)
    u, x = unknown(mesh, variant=variant), fd.SpatialCoordinate(mesh)[0]
    u.interpolate(0.5 + 1.2 * (x - 0.5))
    ScalingLimiter(u.function_space(), (0, 1)).apply(u)
    assert l2_error(u, x) < 1e-14


def test_scaling_is_about_the_weighted_mean():
    mesh = unit_mesh(1, 1)
    (x,) = fd.SpatialCoordinate(mesh)
    u = unknown(mesh).interpolate(2 * x - 0.5)
    ScalingLimiter(u.function_space(), (0, 1), weight=1 + x).apply(u)
    assert l2_error(u, 11 / 18 + 7 / 16 * (2 * x - 0.5 - 11 / 18)) < 1e-14
    assert mass(u, 1 + x) == pytest.approx(11 / 12, rel=1e-14)


@pytest.mark.parallel([1, 2])
def test_one_limiter_serves_two_components_of_a_mixed_function():
    mesh = distorted(5)
    space, (x, y) = unknown(mesh).function_space(), fd.SpatialCoordinate(mesh)
    w, limiter = fd.Function(space * space), ScalingLimiter(space, (0, 1))
    alone = [unknown(mesh).interpolate(fd.conditional(z < 0.55, 1, 0)) for z in (x, y)]
    for k in (0, 1):
        w.sub(k).assign(alone[k])
    for k in (0, 1):
        assert abs(np.array(extremes(alone[k])) - 0.5).max() > 0.6
        limiter.apply(w.sub(k))
        ScalingLimiter(w.function_space().sub(k), (0, 1)).apply(alone[k])
        for part, expected in zip(w.subfunctions, alone, strict=True):
            assert np.array_equal(part.dat.data_ro, expected.dat.data_ro)
        assert extremes(w.sub(k)) == pytest.approx((0, 1), abs=1e-13)


def test_a_mean_outside_the_bounds_is_refused_and_left_alone():
    u = unknown(unit_mesh(2, 1)).assign(1.5)
    with pytest.raises(MPSError, match="mean outside the bounds"):
        ScalingLimiter(u.function_space(), (0, 1)).apply(u)
    assert (u.dat.data_ro == 1.5).all()


@pytest.mark.parametrize(
    ("bounds_at", "zero"), [("test_set", 0.0), ("nodes", 0.5 - 0.15**0.5), ("everywhere", 0.2)]
)
def test_each_choice_of_points_lifts_its_lowest_to_the_bound(bounds_at, zero):
    mesh = unit_mesh(1, 1)
    (x,) = fd.SpatialCoordinate(mesh)
    u = unknown(mesh).interpolate((x - 0.2) ** 2 - 0.05)
    ScalingLimiter(u.function_space(), (0, None), bounds_at=bounds_at).apply(u)
    mean, lowest = 0.52 / 3 - 0.05, (zero - 0.2) ** 2 - 0.05
    theta = fd.Constant(mean / (mean - lowest))
    assert l2_error(u, mean + theta * ((x - 0.2) ** 2 - 0.05 - mean)) < 1e-10


def test_bounds_everywhere_hold_between_the_nodes_and_keep_third_order():
    sizes, errors = (8, 16, 32), []
    for cells in sizes:
        mesh = distorted(cells)
        x, y = fd.SpatialCoordinate(mesh)
        exact = fd.sin(5 * x + 3 * y)
        u = unknown(mesh).interpolate(exact)
        fine = fd.Function(fd.FunctionSpace(mesh, "DQ", 9, variant="equispaced"))
        assert abs(fine.interpolate(u).dat.data_ro).max() > 1 + 1e-7
        ScalingLimiter(u.function_space(), (-1, 1), bounds_at="everywhere").apply(u)
        assert abs(fine.interpolate(u).dat.data_ro).max() <= 1 + 1e-13
        errors.append(l2_error(u, exact))
    assert order(sizes, errors) > 2.8
