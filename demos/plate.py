"""Heat in a fibre-reinforced plate with holes, with and without the limiter.

Hot water flows in the left hole and the outer edge is cold; the others are insulated. The plate
conducts a thousand times better along its wavy fibres than across them, and better where it is
hot. The temperature must stay between 0 and 1, and the bare scheme's does not.
"""

from pathlib import Path
from typing import Any

import firedrake as fd
import gmsh

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper

from .figures import OUTPUT, save

EDGE, PIPE = 1, 2
#: The centre and the radius of each hole in the plate [0, 2] × [0, 1]. The first is the pipe.
HOLES = [(0.45, 0.4, 0.14), (1.0, 0.68, 0.1), (1.25, 0.3, 0.12), (1.62, 0.62, 0.1)]


def write_mesh(path: Path, size: float) -> None:
    """Mesh the plate with unstructured quadrilaterals about `size` wide."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        holes = [(2, shapes.addDisk(x, y, 0, r, r)) for x, y, r in HOLES]
        ((_, plate),), _ = shapes.cut([(2, shapes.addRectangle(0, 0, 0, 2, 1))], holes)
        shapes.synchronize()
        curves = [tag for _, tag in gmsh.model.getEntities(1)]
        edge = [tag for tag in curves if gmsh.model.getType(1, tag) == "Line"]
        pipe = min(set(curves) - set(edge), key=lambda tag: shapes.getCenterOfMass(1, tag)[0])
        gmsh.model.addPhysicalGroup(1, edge, EDGE)
        gmsh.model.addPhysicalGroup(1, [pipe], PIPE)
        gmsh.model.addPhysicalGroup(2, [plate])
        # Right-angled triangles, joined by the algorithm that leaves none of them behind.
        options = {"Algorithm": 8, "RecombineAll": 1, "RecombinationAlgorithm": 3, "Smoothing": 10}
        for name, value in (options | {"MeshSizeMin": size, "MeshSizeMax": size}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def plate_mesh(size: float, folder: Path) -> Any:
    path = folder / "plate.msh"
    if fd.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        write_mesh(path, size)
    fd.COMM_WORLD.barrier()
    return fd.Mesh(str(path))


def heat_problem(mesh: Any, growth: float = 1.0, degree: int = 2) -> ConvectionDiffusionProblem:
    """The conductivity at u = 1 is 1 + `growth` times that at u = 0."""
    x, _ = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", degree), name="temperature")
    fibre = fd.as_vector([1, 0.6 * fd.sin(4 * x)])
    along = fd.outer(fibre, fibre) / fd.inner(fibre, fibre)
    return ConvectionDiffusionProblem(
        u,
        diffusivity=(1 + growth * u**2) * (along + 1e-3 * (fd.Identity(2) - along)),
        weight=1 + x / 2,
        bcs=[Dirichlet(1.0, PIPE), Dirichlet(0.0, EDGE)],
        initial=0.0,
    )


def run(size: float = 0.04, t_end: float = 0.1, folder: Path = OUTPUT) -> dict[str, MPSStepper]:
    """Solve with the limiter and without; write the first run to `folder/plate.pvd`."""
    mesh = plate_mesh(size, folder)
    limited = MPSStepper(heat_problem(mesh), bounds=(0, 1))
    limited.run(t_end, every=t_end / 10, vtk=folder / "plate.pvd")
    bare = MPSStepper(heat_problem(mesh), bounds=(0, 1), limit=False)
    bare.run(t_end)
    return {"limited": limited, "bare": bare}


def draw(steppers: dict[str, MPSStepper]) -> Any:
    from matplotlib import colormaps, pyplot

    figure, panels = pyplot.subplots(1, 2, figsize=(11, 3.1), layout="constrained")
    colours = colormaps["inferno"].with_extremes(under="cyan", over="lime")
    titles = "With the limiter", "With limit=False"
    for axes, stepper, title in zip(panels, steppers.values(), titles, strict=True):
        stepper.plot(axes=axes, cmap=colours, vmin=-1e-3, vmax=1 + 1e-3, colorbar=False)
        report = stepper.report
        axes.set_title(f"{title}: {round(report.minimum, 3):g} ≤ u ≤ {round(report.maximum, 3):g}")
        axes.set_axis_off()
    label = "temperature (cyan: below 0)"
    figure.colorbar(panels[0].collections[0], ax=panels, extend="both", label=label, pad=0.01)
    return figure


def say(text: str) -> None:
    if fd.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main() -> None:
    say("Heat in a plate with holes. The first run also compiles its kernels.")
    steppers = run()
    figure = draw(steppers)
    say(f"\nWith the limiter\n{steppers['limited'].report}\n")
    for name, stepper in zip(
        ("With the limiter,", "With limit=False,"), steppers.values(), strict=True
    ):
        low, high = stepper.history.minimum.min(), stepper.history.maximum.max()
        heat = stepper.report.mass
        say(f"{name} the temperature ran from {low:.5g} to {high:.5g}, and the heat is {heat:.4g}.")
    if fd.COMM_WORLD.rank == 0:
        print(f"Wrote {save(figure, 'plate')} and, for ParaView, {OUTPUT / 'plate.pvd'}.")


if __name__ == "__main__":
    main()
