"""The frames of the cube."""

import itertools

import numpy as np

from ..frames import Frames


def cube_frames(dim: int) -> Frames:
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
        face=2 * axes[:, 0] + 1 - flips[:, 0],
        towards=np.array(table, dtype=np.int8),
    )
