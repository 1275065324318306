"""A coastal current flushes a spill out of a bay, on Gmsh's triangles with named boundaries.

The velocity is the curl of a continuous stream function, so it has no divergence and does not cross
the coast. The tracer spreads twenty times faster along the current than across it.
Lengths are in kilometres and times in hours.
"""

from pathlib import Path
from typing import Any

import firedrake as fd
import gmsh

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper, Outflow

from .figures import OUTPUT, save

#: Each boundary's name and number.
TAGS = {"offshore": 1, "outlet": 2, "coast": 3, "inlet": 4, "island": 5}
#: With both options, PETSc keeps the names beside the numbers as it reads a file.
KEEP_NAMES = ("dm_plex_gmsh_use_regions", "dm_plex_gmsh_use_generic")
#: The flow along the coast, in km²/h, and the part of it that passes seaward of the island.
CURRENT, SEAWARD = 3.0, 0.8


def write_mesh(path: Path, size: float) -> None:
    """Mesh a strip of sea, 10 by 2, and the bay. Cells are `size` wide, and half that inshore."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.geo
        shore = [(8, 2), (6.9, 2.1), (7.1, 3.2), (5.8, 4.3), (4, 4.1), (3, 3), (3.1, 2.1), (2, 2)]
        sea = [shapes.addPoint(x, y, 0, size) for x, y in [(0, 2), (0, 0), (10, 0), (10, 2)]]
        coast = [shapes.addPoint(x, y, 0, size / 2) for x, y in shore]
        island = [(4.5, 2.5), (5.2, 2.3), (5.8, 2.6), (5.1, 2.9)]
        rim = [shapes.addPoint(x, y, 0, size / 2) for x, y in island]
        curves = {
            "inlet": shapes.addLine(sea[0], sea[1]),
            "offshore": shapes.addLine(sea[1], sea[2]),
            "outlet": shapes.addLine(sea[2], sea[3]),
            "coast": shapes.addSpline([sea[3], *coast, sea[0]]),
            "island": shapes.addSpline([*rim, rim[0]]),
        }
        *outer, inner = curves.values()
        water = shapes.addPlaneSurface([shapes.addCurveLoop(outer), shapes.addCurveLoop([inner])])
        shapes.synchronize()
        for name, curve in curves.items():
            gmsh.model.addPhysicalGroup(1, [curve], TAGS[name], name)
        gmsh.model.addPhysicalGroup(2, [water])
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def bay_mesh(size: float, folder: Path) -> Any:
    path = folder / "bay.msh"
    if fd.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        write_mesh(path, size)
    fd.COMM_WORLD.barrier()
    options = fd.PETSc.Options()
    for name in KEEP_NAMES:
        options[name] = True
    mesh = fd.Mesh(str(path))
    for name in KEEP_NAMES:
        del options[name]
    return mesh


def current(mesh: Any) -> Any:
    """The potential flow between the shores. Firedrake's own conditions take numbers alone."""
    space = fd.FunctionSpace(mesh, "CG", 2)
    stream = fd.Function(space)
    levels = {"offshore": 0, "island": SEAWARD * CURRENT, "coast": CURRENT}
    shores = [fd.DirichletBC(space, level, TAGS[name]) for name, level in levels.items()]
    fd.solve(fd.dot(fd.grad(stream), fd.grad(fd.TestFunction(space))) * fd.dx == 0, stream, shores)
    return fd.as_vector([stream.dx(1), -stream.dx(0)])


def spill(size: float = 0.25, degree: int = 2, folder: Path = OUTPUT) -> MPSStepper:
    """A disc of tracer at the western side of the bay, ready to run."""
    mesh = bay_mesh(size, folder)
    x, y = fd.SpatialCoordinate(mesh)
    velocity = current(mesh)
    speed = fd.sqrt(fd.dot(velocity, velocity) + 1e-30)
    problem = ConvectionDiffusionProblem(
        u := fd.Function(fd.FunctionSpace(mesh, "DG", degree), name="tracer"),
        diffusivity=1e-3 * (speed * fd.Identity(2) + 19 * fd.outer(velocity, velocity) / speed),
        flux=u * velocity,
        bcs=[Dirichlet(0.0, "inlet"), Outflow("outlet")],
        initial=fd.conditional((x - 3.8) ** 2 + (y - 2.5) ** 2 < 0.5**2, 1.0, 0.0),
    )
    return MPSStepper(problem, bounds=(0, 1))


def main() -> None:
    from matplotlib import pyplot

    stepper = spill()
    figure, panels = pyplot.subplots(2, 2, figsize=(9, 4.2), layout="constrained")
    for axes, hour in zip(panels.flat, (0, 2, 5, 9), strict=True):
        stepper.run(hour, progress=False)
        stepper.plot(axes=axes, vmin=0, vmax=1, colorbar=False)
        report = stepper.report
        axes.set_title(f"{hour} h: {report.mass / report.budget.initial:.0%} is left")
        axes.set_axis_off()
    figure.colorbar(panels[0, 0].collections[0], ax=panels, label="concentration", shrink=0.8)
    if fd.COMM_WORLD.rank == 0:
        print(f"{report}\nWrote {save(figure, 'bay')}.")


if __name__ == "__main__":
    main()
