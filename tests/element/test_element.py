import itertools
import math

import numpy as np
import pytest

from firedrake_mpsdg.element import CELLS, DEGREES, make_element, quadrature, simplex

EVERY_CELL = [*((name,) for name in CELLS), ("triangle", "interval")]


@pytest.fixture(params=itertools.product(EVERY_CELL, DEGREES), ids=str)
def element(request):
    return make_element(*request.param)


def dims_of(element, kind=None):
    """Those of the factors of the cell, or of its front face of a kind."""
    dims = [factor.dim for factor in element.factors]
    if kind is not None:
        dims[dims.index(list(dict.fromkeys(dims))[kind])] -= 1
    return dims


def sites(element):
    return [None, *range(element.kinds)]


def on_site(element, points, kind):
    """The site's own coordinates: on a face, all but the constant one."""
    if kind is None:
        return points.in_cell
    return points.on_face[kind][:, element.front_normals[kind] == 0]


def dirichlet_integral(powers):
    """That of a monomial over the reference simplex."""
    return math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + len(powers))


def ridge(points, dims, degree):
    """A polynomial with every term of this degree in each factor."""
    parts = np.split(points, np.cumsum(dims)[:-1], axis=1)
    return np.prod([(0.5 + x @ np.arange(1, x.shape[1] + 1)) ** degree for x in parts], axis=0)


def ridge_integral(dims, degree):
    """By the formula of Hermite and Genocchi, from the linear part at the vertices."""
    result = 1.0
    for dim in dims:
        terms = itertools.combinations_with_replacement(0.5 + np.arange(dim + 1), degree)
        result *= sum(map(math.prod, terms)) * math.factorial(degree) / math.factorial(degree + dim)
    return result


def distances(points, others):
    return abs(points[:, None] - others).max(axis=2)


def test_an_extruded_cell_has_the_dimension_of_both_factors():
    element = make_element(("quadrilateral", "interval"), 2)
    assert (element.dim, element.node_count, element.face_count) == (3, 27, 6)
    assert element.normals[-2:].tolist() == [[0, 0, -1], [0, 0, 1]]
    prism = make_element(("triangle", "interval"), 2)
    assert (prism.dim, prism.node_count, prism.face_count, prism.kinds) == (3, 18, 5, 2)


@pytest.mark.parametrize(("dim", "degree"), list(itertools.product([1, 2, 3], range(1, 9))))
def test_rules_on_simplices_are_exact_positive_and_symmetric(dim, degree):
    points, weights = quadrature.exact_to(dim, degree)
    for powers in simplex.exponents(dim, degree):
        found = weights @ (points**powers).prod(axis=1)
        assert found == pytest.approx(dirichlet_integral(powers), rel=1e-13, abs=0)
    shares = simplex.barycentric(points)
    assert weights.min() > 0 and shares.min() > 0
    for order in itertools.permutations(range(dim + 1)):
        apart = distances(shares[:, order], shares)
        assert apart.min(axis=1).max() < 1e-14
        assert weights[apart.argmin(axis=1)] == pytest.approx(weights, rel=1e-13, abs=0)


def test_rules_have_their_degree_in_the_cell_and_on_its_faces(element):
    k = element.degree
    rules = [(element.rule, 2 * k), (element.nodes, k), (element.gauss(3, parts=2), 3)]
    if max(dims_of(element)) == 1:
        rules.append((element.lobatto(4), 5))
    for (rule, degree), kind in itertools.product(rules, sites(element)):
        dims = dims_of(element, kind)
        weights = rule.cell_weights if kind is None else rule.face_weights[kind]
        found = weights @ ridge(on_site(element, rule, kind), dims, degree)
        assert found == pytest.approx(ridge_integral(dims, degree), rel=1e-12)
        assert weights.min() > 0
    assert element.is_collocated(element.rule) == (max(dims_of(element)) == 1)


def test_every_frame_maps_each_set_of_points_to_itself(element):
    for points in (element.nodes, element.rule, element.bounded_points):
        assert len(element.frames.orbit(points.in_cell)[0]) == len(points.in_cell)
    for rule in (element.nodes, element.rule):
        moved = rule.cell_weights[element.frames.orders(rule.in_cell)]
        assert abs(moved / rule.cell_weights - 1).max() < 1e-11


def test_the_basis_gives_polynomials_and_their_derivatives(element):
    k, dims = element.degree, dims_of(element)
    nodal = ridge(element.nodes.in_cell, dims, k)
    points = element.clip(np.random.default_rng(0).uniform(0, 1, (7, element.dim)))
    assert element.basis(points) @ nodal == pytest.approx(ridge(points, dims, k), rel=1e-9)
    for orders in element.gradient:
        # A complex step gives the derivative to rounding.
        slope = ridge(points + 1e-30j * np.array(orders), dims, k).imag / 1e-30
        assert element.basis(points, orders) @ nodal == pytest.approx(slope, rel=1e-8)


def test_an_extension_has_the_trace_that_it_was_given(element):
    for kind in range(element.kinds):
        dims, count = dims_of(element, kind), element.extension(kind).shape[1]
        nodal = ridge(on_site(element, element.nodes, kind)[:count], dims, element.degree)
        wanted = ridge(on_site(element, element.rule, kind), dims, element.degree)
        assert element.site_basis(kind) @ nodal == pytest.approx(wanted, rel=1e-9)


def test_the_projection_of_a_polynomial_is_itself(element):
    k, dims = element.degree, dims_of(element)
    rule = element.gauss(2 * k + 3)
    values = ridge(rule.in_cell, dims, k)[None]
    nodal = element.projector(rule)(values, rule.cell_weights * (1 + rule.in_cell[None, :, 0]))
    assert nodal[0] == pytest.approx(ridge(element.nodes.in_cell, dims, k), rel=1e-8)


def test_the_hull_of_a_bernstein_polynomial_is_zero_to_one(element):
    k = element.degree
    parts = np.split(element.nodes.in_cell, np.cumsum(dims_of(element))[:-1], axis=1)
    values = np.prod([k * x[:, 0] * (1 - x.sum(axis=1)) ** (k - 1) for x in parts], axis=0)
    low, high = element.hull(np.array([values, np.full_like(values, 0.3)]))
    assert (low[0], high[0]) == pytest.approx((0, 1), abs=1e-12)
    assert low[1] == high[1] == 0.3


@pytest.mark.parametrize(("dim", "degree"), list(itertools.product([1, 2, 3], DEGREES)))
def test_children_fill_a_simplex_and_take_its_polynomials(dim, degree):
    children, factor = simplex.children(dim), simplex.simplex(dim, degree)
    edges = children[:, 1:] - children[:, :1]
    inside = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 200)[:, 1:]
    own = (inside - children[:, :1]) @ np.linalg.inv(edges)
    assert (((own > 0).all(axis=2) & (own.sum(axis=2) < 1)).sum(axis=0) == 1).all()
    coefficients = factor.to_children @ factor.to_bernstein @ ridge(factor.nodes, [dim], degree)
    # The coefficients of a linear function's power are products of its values at the vertices.
    for corners, found in zip(children, coefficients, strict=True):
        terms = itertools.combinations_with_replacement(ridge(corners, [dim], 1), degree)
        assert sorted(found) == pytest.approx(sorted(map(math.prod, terms)), rel=1e-9)


def test_frames_form_the_group_of_the_cell(element):
    frames, dims = element.frames, dims_of(element)
    orders = element.node_orders
    count = math.prod(math.factorial(dim + 1) for dim in dims) * math.factorial(dims.count(1))
    assert len(np.unique(orders, axis=0)) == count == len(orders) / element.kinds
    assert (orders[0] == np.arange(element.node_count)).all()
    assert (orders[frames.then] == orders[:, orders]).all()
    assert not frames.then[range(len(orders)), frames.inverse].any()
    nodes = element.nodes.in_cell
    assert np.allclose(frames.images(nodes), nodes[orders])


def test_each_face_is_turned_to_the_front(element):
    frames = element.frames
    assert (np.arange(element.face_count) == frames.face[frames.towards].T).all()
    tops = (element.vertices.in_cell @ element.normals.T).max(axis=0)
    assert (element.face_centres * element.normals).sum(axis=1) == pytest.approx(tops)
    orbit, numbers = frames.orbit(element.rule.on_face)
    heights = np.einsum("spa,sa->sp", orbit[numbers], element.normals[frames.face])
    assert abs(heights - tops[frames.face, None]).max() < 1e-14
    # All the frames that turn one face to the front see the same points on it.
    for frame, face in enumerate(frames.face):
        assert set(numbers[frame]) == set(numbers[frames.of_face[face]])


def test_the_bounded_points_hold_the_nodes_the_faces_rule_and_vtks_points(element):
    shown = element.lattice(element.degree).in_cell
    for points in (element.nodes.in_cell, shown, *element.rule.on_face):
        assert distances(points, element.bounded_points.in_cell).min(axis=1).max() < 1e-13


def test_edges_and_slopes_measure_a_cell_alike_in_every_frame(element):
    slopes, shares = element.slopes
    metric = slopes.T * shares @ slopes
    images = element.frames.images(np.eye(element.dim + 1, element.dim, -1))
    for turn in images[:, 1:] - images[:, :1]:
        assert turn @ metric @ turn.T == pytest.approx(metric)
    tangents, first, second = element.edges
    assert (tangents * first).sum(axis=1) == pytest.approx(1)
    assert (tangents * second).sum(axis=1) == pytest.approx(1)


def test_the_trace_constant_is_the_largest_eigenvalue(element):
    rule = element.rule
    inside = element.basis(rule.in_cell)
    mass = inside.T * rule.cell_weights @ inside
    largest = 0.0
    for points, weights in zip(rule.on_face, rule.face_weights, strict=True):
        trace = element.basis(points)
        found = np.linalg.eigvals(np.linalg.solve(mass, trace.T * weights @ trace))
        largest = max(largest, found.real.max())
    assert largest == pytest.approx(element.trace_constant)


@pytest.mark.parametrize("degree", DEGREES)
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

    assert radius(penalty) == pytest.approx(element.penalty_radius)
    assert radius(upwind) == pytest.approx(element.upwind_radius, rel=0.1)


def test_the_halves_of_a_box_meet(element):
    for first, second in element.subdivision(None).halves:
        assert set(first) & set(second)


def test_the_boxes_of_a_site_add_up_to_it(element):
    k = element.degree
    for kind in sites(element) if element.dim > 1 else [None]:
        boxes, dims = element.subdivision(kind), dims_of(element, kind)
        nodes = on_site(element, element.nodes, kind)
        nodal = ridge(nodes if kind is None else nodes[: element.extension(kind).shape[1]], dims, k)
        values = boxes.from_samples(ridge(on_site(element, boxes.samples, kind), dims, k))
        places, values = boxes.whole(1), values[None, None]
        whole = boxes.volumes(places) * np.ones_like(values[0])
        for _ in range(3):
            places, values = boxes.halve(places, values, boxes.lengths(places).argmax(axis=0))
        terms = values[0] * boxes.volumes(places)
        assert (terms @ boxes.weights).sum() == pytest.approx(ridge_integral(dims, k), rel=1e-11)
        assert np.allclose(boxes.evaluate(places, np.tile(nodal, (8, 1))), values[0])
        moments = boxes.moments(places, terms).sum(axis=0, keepdims=True)
        assert np.allclose(boxes.solve_mass(whole, moments), nodal)
        assert boxes.errors(np.ones_like(terms)).max() < 1e-14 < boxes.errors(terms**6).max()
