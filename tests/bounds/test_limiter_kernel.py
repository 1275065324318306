"""The kernel against the paper's formula, worked out here with monomials."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from support import unknown

from firedrake_mpsdg import ScalingLimiter, transfer

GAUSS = np.polynomial.legendre.leggauss(3)


def one_cell(dim):
    return [
        lambda: fd.IntervalMesh(1, -1, 1),
        lambda: fd.RectangleMesh(1, 1, 1, 1, originX=-1, originY=-1, quadrilateral=True),
        lambda: fd.ExtrudedMesh(
            fd.RectangleMesh(1, 1, 1, 1, originX=-1, originY=-1, quadrilateral=True), 1
        ),
    ][dim - 1]()


def points_of(dim, gamma, bounds_at):
    ends, sets = [-1, 0, 1], []
    for across in [ends, *[GAUSS[0]] * (bounds_at == "nodes")]:
        for axis in range(dim):
            sets += itertools.product(
                *[[-1, gamma, 1] if a == axis else across for a in range(dim)]
            )
    if bounds_at == "nodes":
        sets += itertools.product([-1, *GAUSS[0], 1], repeat=dim)
    return np.array(sets)


def monomials(points):
    powers = np.array(list(itertools.product(range(3), repeat=points.shape[1])))
    return np.prod(points[:, None] ** powers, axis=2)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("gamma", "bounds_at"), [(0.2, "test_set"), (0.0, "nodes"), (-0.2, "nodes")]
)
def test_theta_is_the_papers(dim, gamma, bounds_at):
    mesh = one_cell(dim)
    u = unknown(mesh)
    space = fd.VectorFunctionSpace(mesh, u.ufl_element())
    nodes = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data.reshape(-1, dim)
    if dim == 3:
        nodes[:, 2] = 2 * nodes[:, 2] - 1
    weights = np.prod(np.where(abs(nodes) < 0.1, 4 / 9, 5 / 18), axis=1)
    limiter = ScalingLimiter(u.function_space(), (0, 1), gamma=gamma, bounds_at=bounds_at)
    scaled = 0
    for values in np.random.default_rng(0).uniform(0.1, 0.9, (200, 3**dim)):
        found = monomials(points_of(dim, gamma, bounds_at)) @ np.linalg.solve(
            monomials(nodes), values
        )
        mean = weights @ values
        theta = min(1, mean / (mean - found.min()), (1 - mean) / (found.max() - mean))
        u.dat.data[:] = values
        limiter.apply(u)
        np.testing.assert_allclose(u.dat.data_ro, mean + theta * (values - mean), atol=1e-13)
        scaled += theta < 1
    assert scaled > 20


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_nearest_steps_change_u_less_than_scaling(dim):
    u = unknown(one_cell(dim))
    u.dat.data[:] = np.random.default_rng(0).uniform(0, 1, 3**dim)
    scaled = u.copy(deepcopy=True)
    ScalingLimiter(u.function_space(), (0.1, 0.9)).apply(scaled)
    nearer = transfer(u, u.copy(deepcopy=True), bounds=(0.1, 0.9))
    assert fd.errornorm(u, nearer) < 0.99 * fd.errornorm(u, scaled)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_missing_bound_acts_as_one_that_is_out_of_reach(sign):
    u = unknown(one_cell(2))
    u.dat.data[:] = sign * np.random.default_rng(0).uniform(-0.3, 1, 9)
    missing, distant = (
        transfer(u, u.copy(deepcopy=True), bounds=(0, other)[::sign]).dat.data_ro.copy()
        for other in (None, sign * 100)
    )
    np.testing.assert_allclose(missing, distant, atol=1e-13)
