"""What the rest of the package may know of a cell and its polynomials."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import Delaunay

from . import limiter, quadrature, simplex
from .boxes import Boxes
from .points import Points, Rule, padded, product, tensor
from .quadrature import POINT, SimplexRule
from .symmetries import front_factors, make_frames

#: Adaptive quadrature on simplices knows the geometry and the fields by polynomials of this degree.
_SAMPLED_DEGREE = 4
#: The most entries, 8 MB of them, in a table of the products of two basis functions at points.
_MOST_PRODUCTS = 2**20


class Element:
    """Discontinuous polynomials of one degree, held as values at nodes, on one reference cell.

    The cell is a product of simplices, its *factors*: a cube of intervals, a prism of a triangle
    and an interval, a simplex of itself alone. So are its polynomials, nodes and rules.

    Coordinates and faces are Firedrake's. An extruded cell's bottom and top are its last two faces.
    `points` are arrays [point, axis], and `orders` give a derivative's order along each axis.

    Attributes
    ----------
    family, variant
        Firedrake's names for the space whose unknowns are the values at `nodes`.
    normals : array [face, axis]
        The outward normals, scaled as in Firedrake to a largest entry of 1.
    front_normals : array [kind, axis]
    rule : Rule
        It is exact for the product of two polynomials.
    bernstein : array
        Maps nodal values to Bernstein coefficients.
    """

    #: Whether this is the paper's element, which has the γ-test sets and the theorems.
    has_test_sets = False
    variant = "spectral"
    #: The family and degree of the continuous space with one unknown at each vertex.
    linear_space = ("CG", 1)
    #: For orders 0, 1 and 2, the unit in which kernels find a derivative most cheaply.
    derivative_units = (1.0, 1.0, 1.0)

    def __init__(self, dims: tuple[int, ...], degree: int) -> None:
        self.dim = sum(dims)
        self.degree = degree
        self.family = "DG" if len(dims) == 1 else "DQ"
        self.factors = [simplex.simplex(dim, degree, is_face=len(dims) > 1) for dim in dims]
        self._dims = dims
        self._fronts = front_factors(dims)
        self._axes = [slice(sum(dims[:k]), sum(dims[: k + 1])) for k in range(len(dims))]
        self._known: dict[tuple[object, ...], Rule] = {}
        self._boxes: dict[int | None, Boxes] = {}
        self.frames = make_frames(dims)
        self.normals = block_diag(*map(_normals, dims))
        self.front_normals = self.normals[self.frames.face.reshape(self.kinds, -1)[:, 0]]
        self.nodes = self._rule(lambda dim: simplex.simplex(dim, degree).node_rule)
        self.centre = self._rule(lambda dim: quadrature.exact_to(dim, 1))
        self.vertices = self.lattice(1)
        self.rule = self.gauss(2 * degree)
        self.bernstein = tensor(*[factor.to_bernstein for factor in self.factors])

        widest = max(dims)
        #: The least C with ∫ u² on a face ≤ C/H ∫ u² in a cell of height H over that face.
        self.trace_constant = (degree + 1) * (degree + widest)
        #: Roughly the spectral radius of upwind convection, in units of Σ share |v·∇λ| (`slopes`).
        self.upwind_radius = (degree + 1) * (degree + widest + 1)
        #: That of the penalty term, in units of β0 Σ share ∇λ·A∇λ.
        self.penalty_radius = 2 * widest * self.upwind_radius
        #: The automatic β0 is at least this. A penalty has to grow as the square of the degree. For
        #: quadratics on cubes, against the paper's 2, it halves the error at fronts for less than a
        #: tenth more steps. A simplex's width, volume over area, is smaller by `widest`.
        self.least_beta0 = degree**2 / widest
        #: How much of the diffusion along its edges a cell may count on in choosing its penalty.
        #: With all of it, cubics on tetrahedra have growing modes under a turning rank-one tensor.
        self.relaxation = 0.25 if widest == 3 and degree > 2 else 1.0
        #: With this β1, the flux of a polynomial of one degree more is exact in 1D (Liu and Yan).
        self.default_beta1 = 1 / (2 * degree * (degree + 1))
        #: How far the nodes nearest to a face lie from it, in widths of the cell.
        self.node_depth = dims[0] * float(self.factors[0].nodes.min())
        #: So many facets lead from a cell to most of those that share a vertex with it.
        self.facets_round_a_vertex = sum(2 * dim - 1 for dim in dims)

    @property
    def node_count(self) -> int:
        return len(self.nodes.in_cell)

    @property
    def face_count(self) -> int:
        return len(self.normals)

    @property
    def kinds(self) -> int:
        """The number of kinds of face: two on a prism, and else one."""
        return len(self._fronts)

    @property
    def gradient(self) -> list[list[int]]:
        """The `orders` of the first derivative along each axis."""
        return np.eye(self.dim, dtype=int).tolist()

    @property
    def face_centres(self) -> np.ndarray:
        return self.frames.images(self.centre.on_face)[self.frames.of_face, 0]

    @property
    def node_orders(self) -> np.ndarray:
        """Row s holds, for each node in frame s, its number in the old frame."""
        return self.frames.orders(self.nodes.in_cell)

    @functools.cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradients [λ, axis] of the barycentric coordinates λ, and the share of each.

        Sums over them measure a cell alike in every frame. On a cube they are sums over the axes.
        """
        parts = [np.eye(1) if dim == 1 else -_normals(dim) for dim in self._dims]
        return block_diag(*parts), np.array([min(len(p), 2) ** -1.0 for p in parts for _ in p])

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """For each direction of an edge: its tangent, and −∇λ and ∇λ of its two ends.

        It is an array [3, edge, axis]. On a simplex, A = Σ (−∇λ·A∇λ') t tᵀ.
        """

        def of_simplex(dim: int) -> np.ndarray:
            corners = simplex.vertices(dim)
            slopes = np.vstack([-np.ones(dim), np.eye(dim)])
            i, j = np.triu_indices(dim + 1, 1)
            return np.array([corners[j] - corners[i], -slopes[i], slopes[j]])

        return np.array([block_diag(*p) for p in zip(*map(of_simplex, self._dims), strict=True)])

    def factor_rules(self, rule: Rule, kind: int | None) -> list[SimplexRule]:
        """The factors of a rule in the cell, or on the front face of a kind, with none repeated."""
        return self._factor_rules(rule.simplices.__getitem__, kind)

    def _factor_rules(
        self, on: Callable[[int], SimplexRule], kind: int | None
    ) -> list[SimplexRule]:
        rules = list(map(on, self._dims))
        if kind is not None:
            factor = self._fronts[kind]
            dim = self._dims[factor]
            points, weights = on(dim - 1)
            rules[factor] = SimplexRule(np.insert(points, 0, float(dim == 1), axis=1), weights)
        return rules

    def _rule(self, on: Callable[[int], SimplexRule], degree: int | None = None) -> Rule:
        """The product of the rules that `on` gives for the simplex of each dimension."""
        simplices = {dim: on(dim) if dim else POINT for dim in range(max(self._dims) + 1)}
        points = []
        weights = []
        for kind in [None, *range(self.kinds)]:
            parts = self._factor_rules(simplices.__getitem__, kind)
            points.append(product([part.points for part in parts]))
            weights.append(tensor(*[part.weights for part in parts]))
        # A point that is repeated shares its weight.
        numbers = padded([np.arange(len(part)) for part in weights[1:]])
        shared = [(w / np.bincount(k))[k] for w, k in zip(weights[1:], numbers, strict=True)]
        return Rule(points[0], padded(points[1:]), weights[0], np.array(shared), simplices, degree)

    def _cached(self, key: tuple[object, ...], make: Callable[[], Rule]) -> Rule:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def gauss(self, degree: int, parts: int = 1) -> Rule:
        """A rule that is exact to `degree` in each piece, when each edge is cut into `parts`."""
        as_firedrake = degree if parts == 1 and max(self._dims) < 3 else None

        def on(dim: int) -> SimplexRule:
            return simplex.composite(quadrature.exact_to(dim, degree), parts)

        return self._cached(("gauss", degree, parts), lambda: self._rule(on, as_firedrake))

    def lattice(self, degree: int) -> Rule:
        """The nodes of Firedrake's equispaced element of this degree, with equal weights."""

        def on(dim: int) -> SimplexRule:
            points = simplex.lattice(dim, degree)
            return SimplexRule(points, np.full(len(points), 1 / len(points)))

        return self._cached(("lattice", degree), lambda: self._rule(on))

    def lobatto(self, count: int) -> Rule:
        """On a cube, the rule with `count` Gauss–Lobatto points along each edge."""
        line = SimplexRule.of(quadrature.lobatto(count))
        return self._cached(("lobatto", count), lambda: self._rule(lambda _: line))

    def is_collocated(self, rule: Rule) -> bool:
        """Whether the rule's points are the nodes, which makes the mass matrix diagonal."""
        return np.array_equal(rule.in_cell, self.nodes.in_cell)

    @functools.cached_property
    def bounded_points(self) -> Points:
        """Where `bounds_at="nodes"` keeps the bounds: at nodes, faces' rules and VTK's points."""
        points = product([factor.bounded_points for factor in self.factors])
        heights = points @ self.front_normals.T
        return Points(points, padded([points[h > h.max() - 1e-12] for h in heights.T]))

    def tiles(self, kind: int | None) -> np.ndarray:
        """The corners [tile, 3], among `bounded_points`, of triangles that fill a 2D site."""
        points = self.bounded_points.in_cell if kind is None else self.bounded_points.on_face[kind]
        return Delaunay(points[:, np.ptp(points, axis=0) > 1e-12]).simplices

    def _each(
        self,
        table: Callable[[int, np.ndarray, Sequence[int]], np.ndarray],
        points: np.ndarray,
        orders: Sequence[int],
    ) -> np.ndarray:
        """The products [point, entry] of the tables that each factor gives."""
        result = np.ones((len(points), 1))
        for k, axes in enumerate(self._axes):
            own = table(k, points[:, axes], orders[axes])
            result = (result[:, :, None] * own[:, None]).reshape(
                len(points), result.shape[1] * own.shape[1]
            )
        return result

    def basis(self, points: np.ndarray, orders: Sequence[int] = ()) -> np.ndarray:
        """A derivative of the nodal basis, as an array [point, node]."""
        return self._each(lambda k, x, own: self.factors[k].basis(x, own), points, orders)

    def factor_bases(self, rules: list[SimplexRule], orders: Sequence[int]) -> list[np.ndarray]:
        """The factors of `basis` at the points of some `factor_rules`."""
        parts = zip(self.factors, rules, self._axes, strict=True)
        return [factor.basis(rule.points, orders[axes]) for factor, rule, axes in parts]

    def powers(self, points: np.ndarray, degree: int, orders: Sequence[int] = ()) -> np.ndarray:
        """The same of the powers of ξ − centre in a cell's map of `degree`. The first is 1."""
        return self._each(lambda _, x, own: simplex.powers(x, degree, own), points, orders)

    def degree_left(self, degree: int, orders: Sequence[int]) -> int:
        """The degree of a derivative of the polynomials of `degree`; negative if it is zero."""
        left = [degree - sum(orders[axes]) for axes in self._axes]
        return min(left) if min(left) < 0 else max(left)

    def extension(self, kind: int) -> np.ndarray:
        """Maps values at a front face's nodes to those of a polynomial that has them as its trace.

        The polynomial does not change along the axis that leaves the face.
        """
        tables = [np.eye(len(factor.nodes)) for factor in self.factors]
        factor = self.factors[self._fronts[kind]]
        face = simplex.simplex(factor.dim - 1, self.degree)
        tables[self._fronts[kind]] = face.basis(factor.nodes[:, 1:])
        return tensor(*tables)

    def site_basis(self, kind: int | None) -> np.ndarray:
        """The nodal basis of the cell, or of a front face, at the points of `rule` there."""
        if kind is None:
            return self.basis(self.rule.in_cell)
        return self.basis(self.rule.on_face[kind]) @ self.extension(kind)

    def subdivision(self, kind: int | None) -> Boxes:
        """For adaptive quadrature over the cell, or over the front face of a kind."""
        if kind not in self._boxes:
            dims = list(self._dims)
            if kind is not None:
                dims[self._fronts[kind]] -= 1
            self._boxes[kind] = Boxes([dim for dim in dims if dim], self.degree, *self._samples())
        return self._boxes[kind]

    def _samples(self) -> tuple[Points, int | None]:
        """Where `Boxes` sample a site; and if those are the nodes of an element, its degree."""
        if max(self._dims) == 1:
            line = SimplexRule.of(Boxes.line_rule(self.degree, collapsed=False))
            rule, degree = self._rule(lambda _: line), None
        else:
            rule = self._rule(lambda dim: simplex.simplex(dim, _SAMPLED_DEGREE).node_rule)
            degree = _SAMPLED_DEGREE
        return Points(rule.in_cell, rule.on_face), degree

    def clip(self, points: np.ndarray) -> np.ndarray:
        """Points of the cell near these, and the same where they are in it."""
        parts = []
        for axes in self._axes:
            shares = np.maximum(simplex.barycentric(points[:, axes]), 0)
            parts.append(shares[:, 1:] / shares.sum(axis=1, keepdims=True))
        return np.hstack(parts)

    def hull(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For values [cell, node], each cell's least and greatest Bernstein coefficient."""
        # Measured from one of the values, a constant is its own hull exactly.
        base = values[:, values.shape[1] // 2]
        coefficients = self.bernstein @ (values.T - base)
        return base + coefficients.min(axis=0), base + coefficients.max(axis=0)

    def projector(self, rule: Rule) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Gives the nodal u with Σ mass (u − values) v = 0 for all v, from arrays [cell, point]."""
        basis = self.basis(rule.in_cell)

        nodes = basis.shape[1]
        rows, columns = np.triu_indices(nodes)
        places = np.empty((nodes, nodes), dtype=int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        # One large product is much faster than one for each cell.
        small = len(basis) * len(rows) <= _MOST_PRODUCTS
        products = basis[:, rows] * basis[:, columns] if small else None

        def project(values: np.ndarray, mass: np.ndarray) -> np.ndarray:
            # Measured from one of the values, a constant is projected exactly.
            base = values[:, :1]
            loads = (mass * (values - base)) @ basis
            if len(mass) and (mass == mass[0]).all():
                return base + np.linalg.solve(basis.T * mass[0] @ basis, loads.T).T
            if products is None:
                matrices = (basis.T * mass[:, None]) @ basis
            else:
                matrices = (mass @ products).take(places, axis=1)
            return base + np.linalg.solve(matrices, loads[:, :, None])[:, :, 0]

        return project

    def choose_gamma(self, density: np.ndarray, rule: Rule, beta1: float) -> np.ndarray:
        """The test sets' inner point γ [cell, axis], for a weight [cell, point]."""
        return np.zeros((len(density), self.dim))

    def bernstein_source(self) -> str:
        """C that defines `to_bernstein`."""
        return limiter.bernstein_source(self.factors)

    def limiter_source(self, bounds_at: str, lobatto_points: int, centred: bool) -> str:
        """C that defines `widen`, `to_probes`, `from_probes` and what `probe_source` does.

        `centred` says that γ is 0 in every cell.
        """
        return limiter.limiter_source(self.factors, everywhere=bounds_at == "everywhere")


def _normals(dim: int) -> np.ndarray:
    return (
        np.array([[-1], [1]])
        if dim == 1
        else np.vstack([np.ones(dim, int), -np.eye(dim, dtype=int)])
    )
