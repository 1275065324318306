"""The symmetries of a reference cell."""

import numpy as np

#: Coordinates that agree to this many decimals are the same but for rounding.
_DECIMALS = 11


class Frames:
    """A *frame* is a symmetry of the cell, known by its number; frame 0 is the identity.

    Kernels and samplers look at one face alone, the *front* face. They reach any other through a
    frame that turns it to the front.

    Parameters
    ----------
    matrices, shifts
        The point ξ of frame s lies at `matrices[s] @ ξ + shifts[s]` in the old frame.
    face : array [frame]
        The old face that each frame turns to the front.
    towards : array [face, orientation]
        The frame of each face in which its points run as FIAT's orientation says.
    """

    def __init__(
        self, matrices: np.ndarray, shifts: np.ndarray, face: np.ndarray, towards: np.ndarray
    ) -> None:
        self._matrices = matrices
        self._shifts = shifts
        self._orbits: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self.face = face
        self.towards = towards
        #: The usual frame of each face.
        self.of_face = towards[:, 0]
        # The origin and the unit vectors fix an affine map, so their images tell all frames apart.
        dim = shifts.shape[1]
        vertices, _ = self.orbit(np.eye(dim + 1, dim, -1))
        orders = self.orders(vertices)
        #: `then[s, r]` is the frame reached by changing first to s and from there to r.
        self.then = np.array([self.identify(order[orders], vertices) for order in orders])
        self.inverse = np.argmax(self.then == 0, axis=1).astype(np.int8)

    def images(self, points: np.ndarray) -> np.ndarray:
        """Where the `points` of each frame lie in the old one, as an array [frame, point, axis]."""
        return points @ self._matrices.swapaxes(1, 2) + self._shifts[:, None]

    def orbit(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct `images`, with `points` first, and the number [frame, point] of each."""
        key = points.tobytes()
        if key not in self._orbits:
            images = self.images(points).reshape(-1, points.shape[1])
            values, codes = np.unique(images.round(_DECIMALS), return_inverse=True)
            names = codes.reshape(images.shape) @ len(values) ** np.arange(points.shape[1])
            _, first, which = np.unique(names, return_index=True, return_inverse=True)
            kept, numbers = np.unique(first[which], return_inverse=True)
            self._orbits[key] = images[kept], numbers.reshape(-1, len(points))
        return self._orbits[key]

    def orders(self, points: np.ndarray) -> np.ndarray:
        """Row s holds, for each of some symmetric `points` in frame s, its old number."""
        return self.orbit(points)[1]

    def identify(self, orders: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The frames in which `points` have the rows of `orders` as their old numbers."""
        frames = np.full(len(orders), -1, dtype=np.int8)
        for number, order in enumerate(self.orders(points)):
            frames[(orders == order).all(axis=1)] = number
        assert (frames >= 0).all(), "a cell's unknowns are not ordered by a symmetry of the cell"
        return frames
