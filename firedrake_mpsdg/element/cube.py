"""The reference cube [0, 1]^d: its grids, faces and symmetries.

A grid of n^d points is numbered with the first axis slowest. Face 2a + s lies at coordinate a = s.
A *frame* is a symmetry of the cube, known by its number; frame 0 is the identity.
"""

import functools
import itertools

import numpy as np

#: The three Gauss points, which are the nodes of Firedrake's DQ2.
NODES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
#: The nodes together with the ends, which also holds the points that VTK shows.
NODES_AND_ENDS = np.array([0.0, *NODES, 1.0])
#: Maps the values of a quadratic at `NODES` to its Bernstein coefficients, which enclose it.
BERNSTEIN = np.linalg.inv(np.stack([(1 - NODES) ** 2, 2 * NODES * (1 - NODES), NODES**2], axis=1))


def grid(*axes: np.ndarray) -> np.ndarray:
    """The tensor grid with these coordinates along its axes, as an array [point, axis]."""
    return np.array(list(itertools.product(*axes)), dtype=float)


def tensor(*tables: np.ndarray) -> np.ndarray:
    """The table or the weights on a grid, from those along each of its axes."""
    return functools.reduce(np.kron, tables, np.ones(1))


def powers(points: np.ndarray, degree: int, order: int = 0) -> np.ndarray:
    """The derivatives of 1, (ξ − ½), ... (ξ − ½)^degree, as an array [point, power]."""
    series = np.polynomial.polynomial.polyder(np.eye(degree + 1), order)
    return np.polynomial.polynomial.polyval(np.asarray(points) - 0.5, series).T


def basis(points: np.ndarray, order: int = 0) -> np.ndarray:
    """The derivatives of the quadratic Lagrange basis on `NODES`, as an array [point, node]."""
    return powers(points, 2, order) @ np.linalg.inv(powers(NODES, 2))


class Frames:
    """The symmetries of the cube in `dim` dimensions.

    Axis k of frame s is the old axis `axes[s, k]`, reversed if `flips[s, k]`. Every frame puts one
    of the old faces, `face[s]`, at the far end of its first axis; that is where facet kernels look.
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim
        pairs = list(
            itertools.product(
                itertools.permutations(range(dim)), itertools.product((False, True), repeat=dim)
            )
        )
        self._number = {pair: number for number, pair in enumerate(pairs)}
        self.axes = np.array([axes for axes, _ in pairs])
        self.flips = np.array([flips for _, flips in pairs])
        self.face = 2 * self.axes[:, 0] + 1 - self.flips[:, 0]
        nodes = self.permutations(3)
        #: `then[s, r]` is the frame reached by changing first to s and from there to r.
        self.then = np.array([self.identify(order[nodes]) for order in nodes], dtype=np.int8)
        self.inverse = np.argmax(self.then == 0, axis=1).astype(np.int8)
        #: The usual frame of each face: the other axes keep their order and direction.
        self.of_face = np.array([self.towards(face, 0) for face in range(2 * dim)], dtype=np.int8)

    def permutations(self, count: int) -> np.ndarray:
        """Row s holds, for each point of a grid in frame s, its number in the old frame."""
        points = np.arange(count**self.dim).reshape((count,) * self.dim)
        return np.array(
            [
                np.flip(points.transpose(axes), tuple(np.flatnonzero(flips))).ravel()
                for axes, flips in zip(self.axes, self.flips, strict=True)
            ]
        )

    def identify(self, orders: np.ndarray) -> np.ndarray:
        """The frames whose permutations of the 3^d nodes are the rows of `orders`."""
        known = self.permutations(3)
        frames = np.full(len(orders), -1, dtype=np.int8)
        for number, order in enumerate(known):
            frames[(orders == order).all(axis=1)] = number
        assert (frames >= 0).all(), "a cell's unknowns are not ordered by a symmetry of the cube"
        return frames

    def towards(self, face: int, orientation: int) -> int:
        """The frame of `face` in which its points run as FIAT's `orientation` says."""
        axis, side = divmod(face, 2)
        others = [other for other in range(self.dim) if other != axis]
        swap, bits = divmod(orientation, 2 ** len(others))
        flips = [bool(bits >> shift & 1) for shift in reversed(range(len(others)))]
        step = -1 if swap else 1
        return self._number[(axis, *others[::step]), (side == 0, *flips[::step])]


@functools.cache
def frames(dim: int) -> Frames:
    """The symmetries of the cube in `dim` dimensions."""
    return Frames(dim)


def hull(values: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For nodal values [cell, node], each cell's least and greatest Bernstein coefficient."""
    base = values[:, values.shape[1] // 2]
    coefficients = tensor(*[BERNSTEIN] * dim) @ (values.T - base)
    return base + coefficients.min(axis=0), base + coefficients.max(axis=0)
