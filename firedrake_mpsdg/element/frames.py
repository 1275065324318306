"""The symmetries of a reference cell."""

import numpy as np

from .quadrature import DECIMALS


class Frames:
    """A *frame* is a symmetry of the cell, known by its number; frame 0 is the identity.

    Kernels and samplers look at one face alone, the *front* face. They reach any other through a
    frame that turns it to the front. No symmetry turns a prism's triangle into a rectangle, so each
    *kind* of face has its own front, and every symmetry is numbered once for each kind.

    Parameters
    ----------
    matrices, shifts
        The point ξ of symmetry s lies at `matrices[s] @ ξ + shifts[s]` in the old frame.
    face : array [kind, symmetry]
        The old face that is turned to the front.
    towards : array [face, orientation]
        The frame of each face in which its points run as FIAT's orientation says.

    Attributes
    ----------
    matrices : array [frame, axis, axis]
    kind, face : array [frame]
    of_face : array [face]
        The usual frame of each face.
    then : array [frame, frame]
        The frame reached by changing first to s and from there to r. It has the kind of r.
    inverse : array [frame]
        It is of the first kind.
    """

    def __init__(
        self, matrices: np.ndarray, shifts: np.ndarray, face: np.ndarray, towards: np.ndarray
    ) -> None:
        kinds, self._symmetries = face.shape
        self.matrices = np.tile(matrices, (kinds, 1, 1))
        self._shifts = np.tile(shifts, (kinds, 1))
        self._orbits: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self.kind = np.arange(kinds).repeat(self._symmetries)
        self.face = face.ravel()
        self.towards = towards
        self.of_face = towards[:, 0]
        # The origin and the unit vectors fix an affine map, so their images tell symmetries apart.
        dim = shifts.shape[1]
        vertices, _ = self.orbit(np.eye(dim + 1, dim, -1))
        orders = self.orders(vertices)
        then = np.array([self.identify(order[orders], vertices) for order in orders])
        self.then = (then + self._symmetries * self.kind).astype(np.int8)
        self.inverse = np.argmax(self.then == 0, axis=1).astype(np.int8)

    def images(self, points: np.ndarray) -> np.ndarray:
        """Where the `points` of each frame lie in the old one, as an array [frame, point, axis].

        They are an array [point, axis], or [kind, point, axis].
        """
        points = points if points.ndim == 2 else points[self.kind]
        return points @ self.matrices.swapaxes(1, 2) + self._shifts[:, None]

    def orbit(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct `images`, with `points` first, and the number [frame, point] of each."""
        key = points.tobytes()
        if key not in self._orbits:
            images = self.images(points).reshape(-1, points.shape[-1])
            values, codes = np.unique(images.round(DECIMALS), return_inverse=True)
            names = codes.reshape(images.shape) @ len(values) ** np.arange(points.shape[-1])
            _, first, which = np.unique(names, return_index=True, return_inverse=True)
            kept, numbers = np.unique(first[which], return_inverse=True)
            self._orbits[key] = images[kept], numbers.reshape(len(self.kind), -1)
        return self._orbits[key]

    def orders(self, points: np.ndarray) -> np.ndarray:
        """Row s holds, for each of some symmetric `points` in frame s, its old number."""
        return self.orbit(points)[1]

    def identify(self, orders: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The frames in which `points` have the rows of `orders` as their old numbers."""
        frames = np.full(len(orders), -1, dtype=np.int8)
        for number, order in enumerate(self.orders(points)[: self._symmetries]):
            frames[(orders == order).all(axis=1)] = number
        assert (frames >= 0).all(), "a cell's unknowns are not ordered by a symmetry of the cell"
        return frames
