"""What the rest of the package may know of a cell and its polynomials."""

import abc
from collections.abc import Callable, Sequence

import numpy as np

from .frames import Frames
from .points import Points, Rule
from .subdivision import Subdivision


class Element(abc.ABC):
    """Discontinuous polynomials of one degree, held as values at nodes, on one reference cell.

    Coordinates and faces are Firedrake's. An extruded cell's bottom and top are its last two faces.
    `points` are arrays [point, axis], and `orders` give a derivative's order along each axis.
    """

    dim: int
    degree: int
    #: Firedrake's family, and the variant whose unknowns are the values at `nodes`.
    family: str
    variant: str
    #: The family and degree of the continuous space with one unknown at each vertex.
    linear_space = ("CG", 1)

    frames: Frames
    #: The outward unit normals, as an array [face, axis].
    normals: np.ndarray
    nodes: Points
    centre: Points
    vertices: Points
    #: The nodes, the faces' nodes and VTK's points. `bounds_at="nodes"` keeps the bounds at these.
    bounded_points: Points
    #: The corners [tile, corner], among `bounded_points`, of tiles that cover a 2D cell or face.
    tiles: np.ndarray
    #: The rule that is exact for the product of two polynomials.
    rule: Rule
    #: Maps nodal values to Bernstein coefficients.
    bernstein: np.ndarray
    #: For each node, the node of the front face whose value it takes when a wall's are extended.
    face_node: np.ndarray
    #: How far the nodes nearest to a face lie from it, in widths of the cell.
    node_depth: float
    #: For orders 0, 1 and 2, the unit in which kernels find a derivative most cheaply.
    derivative_units: tuple[float, float, float]

    #: The least C with ∫ u² on a face ≤ C/h ∫ u² in a cell of width h.
    trace_constant: float
    #: The spectral radius of the penalty term, in units of β0 A/h² for each axis.
    penalty_radius: float
    #: Roughly that of upwind convection, in units of v/h for each axis.
    upwind_radius: float
    #: The automatic β0 is at least this.
    least_beta0: float

    @property
    def node_count(self) -> int:
        return len(self.nodes.in_cell)

    @property
    def face_count(self) -> int:
        return len(self.normals)

    @property
    def gradient(self) -> list[list[int]]:
        """The `orders` of the first derivative along each axis."""
        return np.eye(self.dim, dtype=int).tolist()

    @property
    def front_normal(self) -> np.ndarray:
        return self.normals[self.frames.face[0]]

    @property
    def face_centres(self) -> np.ndarray:
        return self.frames.images(self.centre.on_face)[self.frames.of_face, 0]

    @property
    def node_orders(self) -> np.ndarray:
        """Row s holds, for each node in frame s, its number in the old frame."""
        return self.frames.orders(self.nodes.in_cell)

    def is_collocated(self, rule: Rule) -> bool:
        """Whether the rule's points are the nodes, which makes the mass matrix diagonal."""
        return np.array_equal(rule.in_cell, self.nodes.in_cell)

    def hull(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For values [cell, node], each cell's least and greatest Bernstein coefficient."""
        # Measured from one of the values, a constant is its own hull exactly.
        base = values[:, values.shape[1] // 2]
        coefficients = self.bernstein @ (values.T - base)
        return base + coefficients.min(axis=0), base + coefficients.max(axis=0)

    def projector(self, rule: Rule) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Gives the nodal u with Σ mass (u − values) v = 0 for all v, from arrays [cell, point]."""
        basis = self.basis(rule.in_cell)
        products = np.einsum("qi,qj->qij", basis, basis).reshape(len(basis), -1)

        def project(values: np.ndarray, mass: np.ndarray) -> np.ndarray:
            # Measured from one of the values, a constant is projected exactly.
            base = values[:, :1]
            matrices = (mass @ products).reshape(-1, self.node_count, self.node_count)
            loads = (mass * (values - base)) @ basis
            return base + np.linalg.solve(matrices, loads[:, :, None])[:, :, 0]

        return project

    @abc.abstractmethod
    def gauss(self, degree: int, parts: int = 1) -> Rule:
        """A rule that is exact to `degree` in each piece, when each edge is cut into `parts`."""

    @abc.abstractmethod
    def lobatto(self, count: int) -> Rule:
        """The rule with `count` Gauss–Lobatto points along each edge."""

    @abc.abstractmethod
    def lattice(self, degree: int) -> Rule:
        """The nodes of Firedrake's equispaced element of this degree, with equal weights."""

    @abc.abstractmethod
    def subdivision(self, on_face: bool) -> Subdivision:
        """For adaptive quadrature over the cell, or over the front face."""

    @abc.abstractmethod
    def basis(self, points: np.ndarray, orders: Sequence[int] = ()) -> np.ndarray:
        """A derivative of the nodal basis, as an array [point, node]."""

    @abc.abstractmethod
    def powers(self, points: np.ndarray, degree: int, orders: Sequence[int] = ()) -> np.ndarray:
        """The same of the powers of ξ − centre in a cell's map of `degree`. The first is 1."""

    @abc.abstractmethod
    def clip(self, points: np.ndarray) -> np.ndarray:
        """The nearest points of the cell."""

    @abc.abstractmethod
    def choose_gamma(self, density: np.ndarray, rule: Rule, beta1: float) -> np.ndarray:
        """The test sets' inner point γ [cell, axis], for a weight [cell, point]."""

    @abc.abstractmethod
    def bernstein_source(self) -> str:
        """C that defines `to_bernstein`."""

    @abc.abstractmethod
    def limiter_source(self, bounds_at: str, lobatto_points: int, centred: bool) -> str:
        """C that defines `widen`, `to_probes`, `from_probes`, `PROBES` and `probe_weight`.

        `centred` says that γ is 0 in every cell.
        """
