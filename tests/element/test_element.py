import itertools
import math

import numpy as np
import pytest

from firedrake_mpsdg.element import CELLS, make_element


@pytest.fixture(params=itertools.product(CELLS, [1, 2, 3, 4]), ids=str)
def element(request):
    cell, degree = request.param
    return make_element((cell,), degree)


def monomial(points, power):
    return (points**power).prod(axis=1)


def test_an_extruded_cell_has_the_dimension_of_both_factors():
    element = make_element(("quadrilateral", "interval"), 2)
    assert (element.dim, element.node_count, element.face_count) == (3, 27, 6)
    assert element.normals[-2:].tolist() == [[0, 0, -1], [0, 0, 1]]


def test_rules_have_their_degree(element):
    rules = [
        (element.rule, 2 * element.degree + 1),
        (element.gauss(3, parts=2), 3),
        (element.lobatto(4), 5),
    ]
    for (rule, degree), on_face in itertools.product(rules, (False, True)):
        dim = element.dim - on_face
        exact, beyond = (
            rule.weights(on_face) @ monomial(rule.at(on_face), k) * (k + 1) ** dim
            for k in (degree, degree + 1)
        )
        assert exact == pytest.approx(1, abs=1e-13)
        assert dim == 0 or abs(beyond - 1) > 1e-7
    assert [element.is_collocated(rule) for rule, _ in rules] == [True, False, False]


def test_the_basis_gives_polynomials_and_their_derivatives(element):
    k = element.degree
    nodal = monomial(element.nodes.in_cell, k)
    points = np.random.default_rng(0).uniform(0.1, 1, (7, element.dim))
    assert element.basis(points) @ nodal == pytest.approx(monomial(points, k))
    for x, orders in zip(points.T, element.gradient, strict=True):
        assert element.basis(points, orders) @ nodal == pytest.approx(k * monomial(points, k) / x)


def test_the_projection_of_a_polynomial_is_itself(element):
    rule = element.gauss(4 * element.degree + 3)
    values = monomial(rule.in_cell, element.degree)[None]
    nodal = element.projector(rule)(values, rule.cell_weights * (1 + values))
    assert nodal[0] == pytest.approx(monomial(element.nodes.in_cell, element.degree), abs=1e-12)


def test_the_hull_of_a_bernstein_polynomial_is_zero_to_one(element):
    x = element.nodes.in_cell
    k = element.degree
    values = (k * x * (1 - x) ** (k - 1)).prod(axis=1)
    low, high = element.hull(np.array([values, np.full_like(values, 0.3)]))
    assert (low[0], high[0]) == pytest.approx((0, 1), abs=1e-12)
    assert low[1] == high[1] == 0.3


def test_frames_form_the_group_of_the_cell(element):
    frames = element.frames
    orders = element.node_orders
    count = 2**element.dim * math.factorial(element.dim)
    assert len(np.unique(orders, axis=0)) == count
    assert (orders[0] == np.arange(element.node_count)).all()
    assert (orders[frames.then] == orders[:, orders]).all()
    assert not frames.then[range(count), frames.inverse].any()
    nodes = element.nodes.in_cell
    assert np.allclose(frames.images(nodes), nodes[orders])


def test_each_face_is_turned_to_the_front(element):
    frames = element.frames
    assert (np.arange(element.face_count) == frames.face[frames.towards].T).all()
    assert (element.face_centres == element.centre.in_cell + element.normals / 2).all()
    orbit, numbers = frames.orbit(element.rule.on_face)
    assert len(orbit) == element.face_count * len(element.rule.on_face)
    heights = np.einsum("spa,sa->sp", orbit[numbers] - 0.5, element.normals[frames.face])
    assert (heights == 0.5).all()


def test_the_bounded_points_hold_the_nodes_and_vtks_points(element):
    held = set(map(tuple, element.bounded_points.in_cell))
    for points in (element.nodes, element.lattice(element.degree)):
        assert held >= set(map(tuple, np.vstack([points.in_cell, points.on_face])))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_constants_are_the_eigenvalues_of_a_periodic_line(degree):
    element = make_element(("interval",), degree)
    mass = element.rule.cell_weights[:, None]
    left, right = element.basis(element.vertices.in_cell)
    slopes = element.basis(element.nodes.in_cell, [1])

    def radius(matrix):
        shifts = np.exp(1j * np.linspace(0, np.pi, 33))
        return max(abs(np.linalg.eigvals(matrix(z) / mass)).max() for z in shifts)

    def penalty(z):
        return np.outer(right - left / z, right - left * z)

    def upwind(z):
        return (mass * slopes).T - np.outer(right - left / z, right)

    assert radius(lambda _: np.outer(right, right)) == pytest.approx(element.trace_constant)
    assert radius(penalty) == pytest.approx(element.penalty_radius)
    assert radius(upwind) == pytest.approx(element.upwind_radius, rel=0.1)


@pytest.mark.parametrize(
    "cell, on_face", [*zip(CELLS, [False] * 3, strict=True), ("hexahedron", True)]
)
def test_the_parts_of_a_site_add_up_to_it(cell, on_face):
    element = make_element((cell,), 2)
    subdivision = element.subdivision(on_face)
    nodal = 1 + monomial(element.nodes.at(on_face), 2)
    places = subdivision.whole(1)
    values = 1 + monomial(subdivision.points.at(on_face), 2)[None, None]
    for _ in range(4):
        ways = subdivision.lengths(places).argmax(axis=0)
        places, values = subdivision.halve(places, values, ways)
    assert subdivision.volumes(places).tolist() == [1 / 16] * 16
    assert np.allclose(subdivision.evaluate(places, np.tile(nodal, (16, 1))), values[0])
    assert subdivision.errors(values[0]).max() < 1e-14 < subdivision.errors(values[0] ** 2).max()
    moments = subdivision.moments(places, values[0] / 16).sum(axis=0, keepdims=True)
    assert np.allclose(subdivision.solve_mass(np.ones_like(values[0, :1]), moments), nodal)
