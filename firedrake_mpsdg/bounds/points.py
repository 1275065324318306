"""Where in a cell the bounds hold, as tables for the limiter's kernel."""

import numpy as np

from ..errors import one_of
from ..mesh import cube
from ..method.quadrature import lobatto

#: Halvings of each axis for "everywhere", by dimension. The enclosure is then within 4^-depth of
#: the cell's variation.
_DEPTH = {1: 20, 2: 7, 3: 5}


def checked_bounds_at(bounds_at: object) -> str:
    return one_of("bounds_at", bounds_at, ("test_set", "nodes", "everywhere"))


def _values(points: np.ndarray) -> np.ndarray:
    """The basis at points [point, axis], as an array [point, node]."""
    return np.array([cube.tensor(*cube.basis(point)) for point in points])


def _array(name: str, values: np.ndarray) -> str:
    shape = "".join(f"[{size}]" for size in values.shape)
    numbers = repr(values.tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{shape} __attribute__((aligned(64))) = {numbers};"


def tables(dim: int, bounds_at: str, lobatto_points: int, centred: bool) -> str:
    """C declarations for `limiter.c`. `centred` says that γ is 0 in every cell.

    The test set is the union, over the axes, of {−1, γ, 1} along one axis times the Gauss–Lobatto
    points along the others. "nodes" adds the same with Gauss points across, and the whole grid of
    Gauss points and ends, which holds u's nodes, the facets' quadrature points and VTK's points.
    """
    across = [lobatto(lobatto_points).points, *[cube.NODES] * (bounds_at == "nodes")]
    feet = np.unique(np.vstack([cube.grid(*[line] * (dim - 1)) for line in across]), axis=0)

    def on_lines(axis: int, x: float) -> np.ndarray:
        return np.insert(feet, axis, x, axis=1)

    along = (0.0, 0.5, 1.0) if centred else (0.0, 1.0)
    points = [on_lines(axis, x) for axis in range(dim) for x in along]
    points += [cube.grid(*[cube.NODES_AND_ENDS] * dim)] * (bounds_at == "nodes")
    fixed = _values(np.unique(np.vstack(points), axis=0))
    lines = np.empty((0, 0))
    if bounds_at == "everywhere":
        fixed = cube.tensor(*[cube.BERNSTEIN] * dim)
    elif not centred:
        # The powers of γ, from the values at γ = −1, 0 and 1.
        three = np.array([[_values(on_lines(a, x)).T for x in (0, 0.5, 1)] for a in range(dim)])
        lines = np.einsum("kj,ajip->akip", [[0, 1, 0], [-0.5, 0, 0.5], [0.5, -1, 0.5]], three)
    fixed = np.pad(fixed, ((0, -len(fixed) % 4), (0, 0)), mode="edge")
    settings = {
        "DIM": dim,
        "NODES": 3**dim,
        "POINTS": len(fixed),
        "LINES": lines.shape[-1],
        "DEPTH": _DEPTH[dim] * (bounds_at == "everywhere"),
        "HOLDS_NODES": int(bounds_at != "test_set"),
    }
    declarations = [f"#define {name} {value}" for name, value in settings.items()]
    declarations += [_array("at_point", fixed.T), *[_array("along_line", lines)] * (lines.size > 0)]
    return "\n".join(declarations)
