"""The frames of each cell, and its faces as Firedrake numbers them."""

import itertools

import numpy as np
from scipy.linalg import block_diag

from .frames import Frames
from .simplex import vertices

#: The number of a simplex's front face. Its first coordinate is constant there.
FRONT = 1


def face_vertices(dim: int) -> list[tuple[int, ...]]:
    """Face k of an interval is its vertex k. That of another simplex lies opposite vertex k."""
    faces = list(itertools.combinations(range(dim + 1), dim))
    return faces if dim == 1 else faces[::-1]


def front_factors(dims: tuple[int, ...]) -> list[int]:
    """For each kind of face, the factor of the cell whose front face makes it."""
    return [dims.index(dim) for dim in dict.fromkeys(dims)]


def make_frames(dims: tuple[int, ...]) -> Frames:
    """For a product of simplices. Its faces are those of each factor in turn."""
    return _cube_frames(len(dims)) if set(dims) == {1} else _simplex_frames(dims)


def _simplex_frames(dims: tuple[int, ...]) -> Frames:
    """A symmetry permutes the vertices of each factor.

    Firedrake numbers a simplex's vertices so that both sides of a facet list them in one order.
    """
    symmetries = list(itertools.product(*(itertools.permutations(range(d + 1)) for d in dims)))
    images = [
        [vertices(dim)[list(order)] for dim, order in zip(dims, orders, strict=True)]
        for orders in symmetries
    ]
    faces = [(factor, face) for factor, dim in enumerate(dims) for face in face_vertices(dim)]
    # For each frame, the old vertices of its front face.
    fronts = [
        (factor, tuple(orders[factor][k] for k in face_vertices(dims[factor])[FRONT]))
        for factor in front_factors(dims)
        for orders in symmetries
    ]
    face = [faces.index((factor, tuple(sorted(corners)))) for factor, corners in fronts]
    return Frames(
        np.array([block_diag(*[(at[1:] - at[0]).T for at in parts]) for parts in images]),
        shifts=np.array([np.concatenate([at[0] for at in parts]) for parts in images]),
        face=np.reshape(face, (-1, len(symmetries))),
        # The first match leaves the other factors as they are.
        towards=np.array([[fronts.index(face)] for face in faces], dtype=np.int8),
    )


def _cube_frames(dim: int) -> Frames:
    """Axis k of frame s is the old axis `axes[s, k]`, reversed if `flips[s, k]`."""
    reversals = itertools.product((False, True), repeat=dim)
    pairs = list(itertools.product(itertools.permutations(range(dim)), reversals))
    axes, flips = (np.array(part) for part in zip(*pairs, strict=True))

    def towards(face: int, orientation: int) -> int:
        axis, side = divmod(face, 2)
        others = [other for other in range(dim) if other != axis]
        swap, bits = divmod(orientation, 2 ** len(others))
        flipped = [bool(bits >> shift & 1) for shift in reversed(range(len(others)))]
        step = -1 if swap else 1
        return pairs.index(((axis, *others[::step]), (side == 0, *flipped[::step])))

    # A face has as many orientations as there are frames that turn it to the front.
    orientations = range(len(pairs) // (2 * dim))
    table = [[towards(face, turn) for turn in orientations] for face in range(2 * dim)]
    matrices = np.eye(dim)[axes].swapaxes(1, 2) * np.where(flips, -1, 1)[:, None]
    return Frames(
        matrices,
        shifts=(matrices < 0).sum(axis=2),
        face=(2 * axes[:, 0] + 1 - flips[:, 0])[None],
        towards=np.array(table, dtype=np.int8),
    )
