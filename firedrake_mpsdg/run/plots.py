"""Pictures by matplotlib, which is imported only when one is drawn."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from .._types import Comm, Function
from ..errors import InputError
from ..mesh.cells import Cells, Sites
from ..pointwise.sampler import Sampler
from .files import PathLike, on_first_rank, writable

#: A history with more panels than this would be too tall for a page, so they stand side by side.
_MOST_STACKED = 6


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


def _gathered(cells: Cells, function: Function, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Points [axis, site, point] and values [site, point] of all ranks' sites.

    The limiter bounds u at all the points.
    """
    expressions = [fd.SpatialCoordinate(cells.mesh), function]
    sampler = Sampler(cells, expressions, cells.element.bounded_points, on_face=sites.on_face)
    parts = cells.comm.allgather(sampler(sites))
    points, values = (np.concatenate(part, axis=-2) for part in zip(*parts, strict=True))
    return points, values


def _tiled(cells: Cells, function: Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Collective. Points [axis, point], values and triangles on the cells, or a solid's faces."""
    sites = cells.volumes()
    if cells.dim == 3:
        periodic = not cells.shapes.continuous
        sites = cells.faces(None if periodic else cells.neighbour[: cells.count] < 0)
    points = []
    values: list[np.ndarray] = []
    tiles = []
    for kind, own in cells.by_kind(sites).items():
        x, u = _gathered(cells, function, own)
        numbers = sum(map(len, values)) + np.arange(u.size).reshape(u.shape)
        tiles.append(numbers[:, cells.element.tiles(kind)].reshape(-1, 3))
        points.append(x.reshape(len(x), -1))
        values.append(u.ravel())
    return np.hstack(points), np.concatenate(values), np.vstack(tiles)


def plot(
    cells: Cells,
    functions: Mapping[str, Function],
    path: PathLike | None,
    axes: Any,
    style: dict[str, Any],
) -> Any:
    """Collective. Draw discontinuous functions, by their labels, as curves, maps or surfaces."""
    panels = _panels(cells, len(functions), axes)
    for panel, (label, function) in zip(panels, functions.items(), strict=True):
        if cells.dim == 1:
            draw = _draw_wire if cells.is_surface else _draw_curve
            draw(panel, *_gathered(cells, function, cells.volumes()), label, **style)
        else:
            _draw_patches(panel, *_tiled(cells, function), label, **style)
    return finish(panels[0].figure, path, cells.comm)


def _panels(cells: Cells, count: int, given: Any) -> list[Any]:
    """The user's axes, or new ones side by side. Curves may share theirs."""
    in_space = cells.shapes.dim == 3
    if given is None:
        width, height = _pyplot().rcParams["figure.figsize"]
        figure = _pyplot().figure(figsize=(width * count, height))
        kind = "3d" if in_space else None
        return [figure.add_subplot(1, count, k + 1, projection=kind) for k in range(count)]
    panels = list(np.ravel(given)) * (count if cells.shapes.dim == 1 and np.size(given) == 1 else 1)
    if len(panels) != count:
        raise InputError(f"There are {count} species to draw. Give a list with axes for each.")
    if in_space and any(panel.name != "3d" for panel in panels):
        raise InputError("The mesh lies in 3D. Make the axes with add_subplot(projection='3d').")
    return panels


def _draw_curve(
    axes: Any, points: np.ndarray, values: np.ndarray, name: str, /, **style: Any
) -> None:
    # A gap after each cell keeps the jumps from being drawn over.
    x, y = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan) for a in (points[0], values))
    axes.plot(x.ravel(), y.ravel(), **style)
    axes.set(xlabel="x", ylabel=name)


def _draw_wire(
    axes: Any, points: np.ndarray, values: np.ndarray, name: str, /, **style: Any
) -> None:
    """A mesh of intervals in the plane or in space, coloured by the values."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    colorbar = style.pop("colorbar", True)
    limits = style.pop("vmin", None), style.pop("vmax", None)
    ends = np.stack([points[:, :, :-1], points[:, :, 1:]]).reshape(2, len(points), -1)
    style = {"array": (values[:, :-1] + values[:, 1:]).ravel() / 2, "linewidth": 4} | style
    if len(points) == 2:
        artist = axes.add_collection(LineCollection(list(ends.transpose(2, 0, 1)), **style))
        axes.autoscale_view()
    else:
        artist = axes.add_collection3d(Line3DCollection(ends.transpose(2, 0, 1), **style))
        axes.auto_scale_xyz(*points)
    artist.set_clim(*limits)
    axes.set_aspect("equal")
    if colorbar:
        axes.figure.colorbar(artist, ax=axes, label=name, shrink=0.8)


def _draw_patches(
    axes: Any, points: np.ndarray, values: np.ndarray, tiles: np.ndarray, name: str, /, **style: Any
) -> None:
    colorbar = style.pop("colorbar", True)
    if len(points) == 2:
        style = {"shading": "gouraud", "rasterized": True} | style
        artist = axes.tripcolor(*points, values, triangles=tiles, **style)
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


def draw_history(tables: Mapping[str, Mapping[str, np.ndarray]], usual: Collection[str]) -> Any:
    """A figure with a panel each for the range, the mass, the counts and every monitor.

    `tables` has the columns of each species by its name, which is empty for a lone one. The first
    has them all. Those that are not `usual` are monitors.
    """
    first = next(iter(tables.values()))
    monitors = [name for name in first if name not in usual]
    groups = {
        "range of u": ("maximum", "minimum"),
        "∫ M u": ("mass",),
        "cells, in total": ("limited_cells", "repaired_cells"),
    }
    count = len(groups) + len(monitors)
    across = math.ceil(math.sqrt(count / _MOST_STACKED))
    down = math.ceil(count / across)
    width, height = _pyplot().rcParams["figure.figsize"]
    size = (width * across, height * down / len(groups))
    figure = _pyplot().figure(figsize=size, layout="constrained")
    panels: list[Any] = []
    for number in range(count):
        axes = figure.add_subplot(down, across, number + 1, sharex=panels[0] if panels else None)
        if number + across < count:
            axes.tick_params(labelbottom=False)
        else:
            axes.set_xlabel("t")
        panels.append(axes)
    for axes, (label, names) in zip(panels, groups.items(), strict=False):
        for (species, columns), name in itertools.product(tables.items(), names):
            kind = name.removesuffix("_cells")
            axes.plot(first["t"], columns[name], label=f"{kind} of {species}" if species else kind)
        axes.set_ylabel(label)
        if len(axes.lines) > 1:
            _legend(axes)
    for axes, name in zip(panels[len(groups) :], monitors, strict=True):
        own = {species: columns[name] for species, columns in tables.items() if name in columns}
        for species, values in own.items():
            _draw_monitor(axes, first["t"], values, name, species if len(own) > 1 else name)
        if len(own) > 1:
            _legend(axes)
    return figure


def _legend(axes: Any) -> None:
    """One that shows each label as it is, also with a dollar or a leading underscore."""
    legend = axes.legend(axes.lines, ["label"] * len(axes.lines))
    for text, line in zip(legend.get_texts(), axes.lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def _draw_monitor(axes: Any, times: np.ndarray, values: np.ndarray, name: str, label: str) -> None:
    # A value with no neighbour is on no line, so it gets a dot.
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.plot(times, values, label=label, marker=".", markevery=alone)
    # No font has the control characters, so they are spelt as in Python.
    title = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)
    axes.set_title(title, fontsize="medium", parse_math=False, usetex=False)
