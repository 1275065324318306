"""Where in a cell the bounds hold, as C for the limiter's kernel."""

from importlib import resources

import numpy as np

from ..element import cube
from ..element.quadrature import lobatto
from ..errors import one_of
from ..operators.c_source import c_source

#: Halvings of each axis for "everywhere", by dimension. The enclosure is then within 4^-depth of
#: the cell's variation.
_DEPTH = {1: 20, 2: 7, 3: 5}
#: Stands for each cell's own γ among the coordinates of a grid.
_GAMMA = 9.0
#: The cells in one iteration of the `par_loop`: a multiple of every vector width.
PACKET = 8
#: Steps towards the nearest bounded polynomial. Thirty gave no smaller errors than three.
_NEAREST_STEPS = 3
#: Weights on the nodes and the ends: the mean of Simpson's and Gauss's rules. Being exact for
#: quadratics, they leave u constant along any axis along which it was.
_PROBE_WEIGHTS = (np.array([1, 0, 4, 0, 1]) / 6 + np.array([0, 5, 8, 5, 0]) / 18) / 2


def checked_bounds_at(bounds_at: object) -> str:
    return one_of("bounds_at", bounds_at, ("test_set", "nodes", "everywhere"))


def _grids(dim: int, bounds_at: str, lobatto_points: int, centred: bool) -> list[list[list[float]]]:
    """The test set is the union, over the axes, of {−1, γ, 1} along one axis times the
    Gauss–Lobatto points along the others. "nodes" adds the same with Gauss points across, and the
    grid of Gauss points and ends, which holds u's nodes, the facets' quadrature points and VTK's.
    """

    def scaled(points: np.ndarray) -> list[float]:
        return ((points - 0.5) / (cube.NODES[2] - 0.5)).round(15).tolist()

    left, *nodes, right = full = scaled(cube.NODES_AND_ENDS)
    along = [left, 0.0 if centred else _GAMMA, right]
    acrosses = [scaled(lobatto(lobatto_points).points), *[nodes] * (bounds_at == "nodes")]
    grids = [[full] * dim] * (bounds_at == "nodes")
    for across in acrosses:
        for axis in range(dim):
            grid = [along if other == axis else across for other in range(dim)]
            if not any(all(map(set.issuperset, map(set, known), grid)) for known in grids):
                grids.append(grid)
    return grids


def _braces(values: list) -> str:
    return repr(values).replace("[", "{").replace("]", "}")


def limiter_source(
    dim: int, bounds_at: str, lobatto_points: int, centred: bool, nearest: bool
) -> str:
    """The C of the limiter's kernels. `centred` says that γ is 0 in every cell."""
    probes = cube.tensor(*[_PROBE_WEIGHTS] * dim)
    grids = _grids(dim, bounds_at, lobatto_points, centred)
    sizes = [[len(line) for line in grid] for grid in grids]
    settings: dict[str, object] = {
        "PACKET": PACKET,
        "GRIDS": len(grids),
        "LONGEST": max(map(max, sizes)),
        "GAMMA": _GAMMA,
        "CENTRED": int(centred),
        "DEPTH": _DEPTH[dim] * (bounds_at == "everywhere"),
        "HOLDS_NODES": int(bounds_at != "test_set"),
        "NEAREST_STEPS": _NEAREST_STEPS * nearest,
        "PROBES": len(probes),
    }
    declarations = [
        f"static const int grid_size[GRIDS][DIM] = {_braces(sizes)};",
        f"static const double grid[GRIDS][DIM][LONGEST] = {_braces(grids)};",
        f"static const double probe_weight[PROBES] = {_braces(probes.tolist())};",
        (resources.files(__package__) / "extremes.h").read_text(encoding="utf-8"),
        (resources.files(__package__) / "nearest.h").read_text(encoding="utf-8"),
    ]
    return c_source(dim, settings, "\n".join(declarations), __package__, "limiter.c")
