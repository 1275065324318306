"""A hot block that conducts differently along each axis is quenched, in 3D.

The mesh is extruded and its vertices are moved at random. Each face loses heat by Newton's law, so
the exact temperature is a product of three series, one for a slab along each axis. Units are SI.
"""

from typing import Any

import firedrake as fd
import numpy as np
from scipy.optimize import brentq

from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper, Robin

from . import figures
from .grids import Grid
from .meshes import distorted, unit_mesh

SIZES, CONDUCTIVITIES = np.array([0.12, 0.08, 0.04]), np.array([60.0, 30.0, 3.0])
CAPACITY, TRANSFER, HOT, BATH = 2e6, 800.0, 1100.0, 300.0


def slab(x: Any, size: float, conductivity: float, t: float) -> Any:
    """The part of the first excess over the bath that is left in a slab from 0 to `size`."""
    biot, fourier = TRANSFER * size / 2 / conductivity, conductivity * t / CAPACITY * 4 / size**2
    total = 0
    for k in range(1 + int(np.sqrt(20 / fourier) / np.pi)):
        root = brentq(lambda z: z * np.sin(z) - biot * np.cos(z), k * np.pi, (k + 0.5) * np.pi)
        factor = 4 * np.sin(root) / (2 * root + np.sin(2 * root)) * np.exp(-(root**2) * fourier)
        total += fd.Constant(factor) * fd.cos(fd.Constant(root) * (2 * x / size - 1))
    return total


def run(cells: int = 12, t_end: float = 20.0) -> dict[str, Any]:
    mesh = distorted(cells, dim=3, amount=0.15)
    mesh.coordinates.dat.data[:] *= SIZES
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", 2), name="temperature")
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=np.diag(CONDUCTIVITIES),
        weight=CAPACITY,
        bcs=[Robin(TRANSFER, BATH, faces) for faces in ("on_boundary", "top", "bottom")],
        initial=HOT,
    )
    stepper = MPSStepper(problem)
    stepper.run(t_end)

    axes = zip(fd.SpatialCoordinate(mesh), SIZES, CONDUCTIVITIES, strict=True)
    x, y, z = (slab(*axis, t_end) for axis in axes)
    exact = BATH + (HOT - BATH) * x * y * z
    error = np.sqrt(fd.assemble((u - exact) ** 2 * fd.dx(degree=7)) / SIZES.prod())
    return {"u": u, "report": stepper.report, "bounds": stepper.bounds, "rms_error": error}


def main(cells: int = 12) -> None:
    from matplotlib import pyplot

    result = run(cells)
    fd.PETSc.Sys.Print(f"{result['report']}\nroot mean square error {result['rms_error']:.3g} K")
    mesh = result["u"].function_space().mesh()
    grid = Grid(mesh, like=unit_mesh(cells, 3))
    x, y, z, u = map(grid, (*(100 * fd.SpatialCoordinate(mesh)), result["u"]))
    figure, axis = pyplot.subplots(figsize=(7, 4.2), subplot_kw={"projection": "3d"})
    colours = pyplot.cm.ScalarMappable(pyplot.Normalize(u.min(), u.max()), "inferno")
    half = len(u) // 2
    for cut in (np.s_[:, half:, -1], np.s_[-1, half:], np.s_[:, half]):
        shades = colours.to_rgba(u[cut])
        axis.plot_surface(x[cut], y[cut], z[cut], facecolors=shades, shade=False, linewidth=0.5)
    axis.set(aspect="equal", xlabel="x (cm)", title="Half of the block after 20 s")
    axis.set(yticks=[4, 8], zticks=[0, 4])
    figure.colorbar(colours, ax=axis, label="temperature (K)", shrink=0.7, pad=0.1)
    if fd.COMM_WORLD.rank == 0:
        figures.save(figure, "block")


if __name__ == "__main__":
    main()
