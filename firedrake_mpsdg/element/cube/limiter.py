"""Where in a cube the bounds on a quadratic hold, as C for the limiter's kernel."""

import numpy as np

from ...c_text import c_files
from ..probes import probe_source
from ..quadrature import gauss, lobatto
from ..simplex import simplex

#: Halvings of each axis for "everywhere", by dimension. The enclosure is then within 4^-depth of
#: the cell's variation.
_DEPTH = {1: 20, 2: 7, 3: 5}
#: Stands for each cell's own γ among the coordinates of a grid; no real one is as large.
_GAMMA = 9.0
#: Weights on the nodes and the ends: the mean of Simpson's and Gauss's rules. Being exact for
#: quadratics, they leave u constant along any axis along which it was.
_PROBE_WEIGHTS = (np.array([1, 0, 4, 0, 1]) / 6 + np.array([0, 5, 8, 5, 0]) / 18) / 2


def _grids(dim: int, bounds_at: str, lobatto_points: int, centred: bool) -> list[list[list[float]]]:
    """The test set is the union, over the axes, of {−1, γ, 1} along one axis times the
    Gauss–Lobatto points along the others. "nodes" adds the same with Gauss points across, and the
    grid of Gauss points and ends, which holds u's nodes, the facets' quadrature points and VTK's.
    """
    gauss_points = gauss(3).points

    def scaled(points: np.ndarray) -> list[float]:
        return ((points - 0.5) / (gauss_points[-1] - 0.5)).round(15).tolist()

    left, *nodes, right = full = scaled(np.array([0.0, *gauss_points, 1.0]))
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


def limiter_source(dim: int, bounds_at: str, lobatto_points: int, centred: bool) -> str:
    at_probes = simplex(1, 2).basis(np.array([0.0, *gauss(3).points, 1.0])[:, None])
    grids = _grids(dim, bounds_at, lobatto_points, centred)
    sizes = [[len(line) for line in grid] for grid in grids]
    return f"""
#define GRIDS {len(grids)}
#define LONGEST {max(map(max, sizes))}
#define GAMMA {_GAMMA}
#define DEPTH {_DEPTH[dim] if bounds_at == "everywhere" else 0}
#define LEAST_WEIGHT 0
static const int grid_size[GRIDS][DIM] = {_braces(sizes)};
static const double grid[GRIDS][DIM][LONGEST] = {_braces(grids)};
{probe_source([at_probes] * dim, [_PROBE_WEIGHTS] * dim)}
{c_files(__package__, "extremes.h", "probes.h")}"""
