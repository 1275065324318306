"""What the demos of the paper measure and print. Everything here works under MPI."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from .figures import save


def unknown(mesh: Any, name: str = "u") -> Any:
    family = "DG" if mesh.topological_dimension == 1 else "DQ"
    return fd.Function(fd.FunctionSpace(mesh, family, 2), name=name)


def integral(expression: Any, mesh: Any) -> float:
    """By six Gauss points a direction."""
    return float(fd.assemble(expression * fd.dx(domain=mesh, degree=10)))


def l2_error(u: Any, exact: Any) -> float:
    return integral((u - exact) ** 2, u.function_space().mesh()) ** 0.5


def profile(u: Any, expression: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """On an interval: the positions of all nodes, in order, and u or `expression` there."""
    space = u.function_space()
    (x,) = fd.SpatialCoordinate(space.mesh())
    columns = (
        fd.Function(space).interpolate(e) for e in (x, u if expression is None else expression)
    )
    places, values = (np.concatenate(u.comm.allgather(f.dat.data_ro)) for f in columns)
    order = np.argsort(places)
    return places[order], values[order]


def draw_errors(axes: Any, cells: Sequence[int], errors: dict[str, Sequence[float]]) -> None:
    """Errors against the number of cells, beside a line of order 3."""
    for name, column in errors.items():
        axes.loglog(cells, column, "o-", label=name)
    least = min(column[0] for column in errors.values())
    axes.loglog(cells, least / 2 * (cells[0] / np.array(cells)) ** 3, "k:", label="order 3")
    axes.set_xticks(cells, map(str, cells))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="cells", ylabel="L2 error")
    axes.legend()


def show(figure: Any, name: str, *results: object) -> None:
    """On the first rank, print the results and save the figure."""
    if fd.COMM_WORLD.rank == 0:
        print(*results, f"Wrote {save(figure, name)}.", sep="\n")
