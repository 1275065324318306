"""Pictures by matplotlib, which is imported only when one is drawn."""

from typing import Any

import firedrake as fd
import numpy as np

from .._types import Comm, Function
from ..errors import InputError
from ..mesh.cells import Cells
from ..pointwise.sampler import Sampler
from .files import PathLike, on_first_rank, writable


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError:
        message = "Plots need matplotlib. Run: pip install matplotlib"
        raise ModuleNotFoundError(message, name="matplotlib") from None
    return pyplot


def finish(figure: Any, path: PathLike | None, comm: Comm) -> Any:
    """Collective. With a path, write the figure there from rank 0 and take it off the screen."""
    if path is not None:
        _pyplot().close(figure)
        target = writable("path", path, comm)
        kinds = figure.canvas.get_supported_filetypes()
        if target.suffix[1:].lower() not in kinds:
            raise InputError(f"{target.name} has no known ending. Choose from {', '.join(kinds)}.")
        on_first_rank(comm, lambda: figure.savefig(target, dpi=150, bbox_inches="tight"))
    return figure


def _gathered(cells: Cells, function: Function) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Points [axis, patch, point] and values [patch, point] of the whole mesh.

    The patches are the cells, or in 3D the outer faces. The limiter bounds u at all the points.
    """
    solid = cells.dim == 3
    sites = cells.volumes()
    if solid:
        periodic = not cells.shapes.continuous
        sites = cells.faces(None if periodic else cells.neighbour[: cells.count] < 0)
    expressions = [fd.SpatialCoordinate(cells.mesh), function]
    parts = cells.comm.allgather(
        Sampler(cells, expressions, cells.element.bounded_points, on_face=solid)(sites)
    )
    points, values = (np.concatenate(part, axis=-2) for part in zip(*parts, strict=True))
    return points, values


def plot(
    cells: Cells,
    function: Function,
    label: str,
    path: PathLike | None,
    axes: Any,
    style: dict[str, Any],
) -> Any:
    """Collective. Draw a discontinuous function as a curve, a map, or a solid's surface."""
    if axes is None:
        axes = _pyplot().figure().add_subplot(projection="3d" if cells.dim == 3 else None)
    points, values = _gathered(cells, function)
    if cells.dim == 1:
        _draw_curve(axes, points, values, label, **style)
    else:
        _draw_patches(axes, points, values, cells.element.tiles, label, **style)
    return finish(axes.figure, path, cells.comm)


def _draw_curve(
    axes: Any, points: np.ndarray, values: np.ndarray, name: str, /, **style: Any
) -> None:
    # A gap after each cell keeps the jumps from being drawn over.
    x, y = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan) for a in (points[0], values))
    axes.plot(x.ravel(), y.ravel(), **style)
    axes.set(xlabel="x", ylabel=name)


def _draw_patches(
    axes: Any, points: np.ndarray, values: np.ndarray, tiles: np.ndarray, name: str, /, **style: Any
) -> None:
    tiles = np.arange(values.size).reshape(values.shape)[:, tiles].reshape(-1, tiles.shape[1])
    points = points.reshape(len(points), -1)
    values = values.ravel()
    colorbar = style.pop("colorbar", True)
    if len(points) == 2:
        triangles = np.vstack([tiles[:, [0, k - 1, k]] for k in range(2, tiles.shape[1])])
        style = {"shading": "gouraud", "rasterized": True} | style
        artist = axes.tripcolor(*points, values, triangles=triangles, **style)
    else:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        limits = style.pop("vmin", None), style.pop("vmax", None)
        style = {"antialiased": False, "linewidth": 0, "rasterized": True} | style
        artist = Poly3DCollection(points.T[tiles], array=values[tiles].mean(axis=1), **style)
        artist.set_clim(*limits)
        axes.add_collection3d(artist)
        axes.auto_scale_xyz(*points)
    axes.set_aspect("equal")
    if colorbar:
        axes.figure.colorbar(artist, ax=axes, label=name, shrink=0.8)


def draw_history(history: Any) -> Any:
    """A figure of a `History`, with a panel each for the range, the mass and the counts."""
    figure, panels = _pyplot().subplots(3, sharex=True, layout="constrained")
    columns = {
        "range of u": ("maximum", "minimum"),
        "∫ M u": ("mass",),
        "cells, in total": ("limited_cells", "repaired_cells"),
    }
    for axes, (label, names) in zip(panels, columns.items(), strict=True):
        for name in names:
            axes.plot(history.t, getattr(history, name), label=name.removesuffix("_cells"))
        axes.set_ylabel(label)
        if len(names) > 1:
            axes.legend()
    panels[-1].set_xlabel("t")
    return figure
