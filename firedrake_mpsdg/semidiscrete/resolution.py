"""How large the mesh's own error is, as the highest modes of u in each cell show it.

For a smooth u, the parts of degree k − 1, k and k + 1 in a cell fall off in nearly the same ratio.
The last is what the space misses. Taken over the whole mesh, the ratio of the first two
underestimates that of the next, so this errs on the small side.
"""

import math

import numpy as np

from ..space.mass import Mass
from .norms import largest, power_of_two


class Resolution:
    """Making one is collective.

    Attributes
    ----------
    best : float
        The relative error on the longest wave that the mesh holds: half a cosine across it.
    """

    def __init__(self, mass: Mass) -> None:
        cells = mass.cells
        element = cells.element
        degree = element.degree
        self._mass = mass
        nodes = element.nodes.in_cell
        weights = element.rule.weights(on_face=False) @ element.basis(element.rule.in_cell)
        root = np.sqrt(weights / weights.sum())[:, None]

        def projector(up_to: int) -> np.ndarray:
            if up_to < 0:
                return np.zeros((len(nodes), len(nodes)))
            basis, _ = np.linalg.qr(root * element.powers(nodes, up_to, (0,) * cells.dim))
            return basis @ basis.T

        below, further = projector(degree - 1), projector(degree - 2)
        #: They take nodal values to the two highest parts, whose norms are root mean squares.
        self._parts = [root * (np.eye(len(nodes)) - below), root * (below - further)]
        # On a wave of θ radians to half a cell, degree j + 1 is θ/√((2j + 1)(2j + 3)) of degree j.
        self._slower = math.sqrt((2 * degree - 1) / (2 * degree + 3))
        angle = math.pi / 2 / cells.sum(cells.count) ** (1 / cells.dim)
        self.best = math.prod(angle / math.sqrt(4 * j * j - 1) for j in range(1, degree + 2))

    def error(self, values: np.ndarray) -> float:
        """Collective. The root mean square of the part of degree k + 1 that `values` lack."""
        mass = self._mass
        cells = mass.cells
        capacity = np.einsum("ci->c", mass.weights.owned)
        unit = power_of_two(largest(mass, values))
        values = values / unit
        if cells.element.degree == 1:
            # The lower part is then the cell's mean, to which a constant must not add.
            values -= cells.sum(capacity @ values[:, 0]) / cells.sum(capacity.sum())
        parts = (values @ part for part in self._parts)
        squares = [np.einsum("ci,ci->c", part, part) @ capacity for part in parts]
        highest, lower, total = cells.sum(np.array([*squares, capacity.sum()]))
        ratio = math.sqrt(highest / lower) if highest < lower else 1.0
        return unit * self._slower * ratio * math.sqrt(highest / total)
