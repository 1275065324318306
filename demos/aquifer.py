"""A pulse of solute passes through sand, clay and gravel under rolling ground.

The mesh is a vertical section, extruded so that its layers follow the terrain. Firedrake solves
Darcy's law for a velocity in H(div), again each time that the river upstream changes its level.
The stepper notices the new velocity, and the dispersion tensor and the step follow it.
Lengths are in metres and times in days.
"""

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper, Neumann, Outflow

from . import figures
from .grids import Grid

LENGTH, PULSE = 100.0, 20.0
#: From the bottom up: the top of each stratum as a part of the depth, conductivity and porosity.
STRATA = ((0.375, 50.0, 0.25), (0.625, 5e-5, 0.45), (1.0, 15.0, 0.35))


def follow_terrain(mesh: Any, columns: int, layers: int) -> None:
    """Stretch the unit square between bedrock and ground, and shift its inner vertices sideways."""
    s, z = mesh.coordinates.dat.data.T
    shifts = np.random.default_rng(0).uniform(-0.12, 0.12, (columns + 1, layers + 1))
    shifts[[0, -1]] = 0
    s += shifts[np.rint(s * columns).astype(int), np.rint(z * layers).astype(int)] / columns
    bedrock, ground = 2.5 * np.sin(2 * np.pi * s), 20 - 3 * s + 2 * np.cos(3 * np.pi * s)
    z[:] = bedrock + z * (ground - bedrock)
    s *= LENGTH


def darcy(conductivity: Any, head: Any) -> tuple[Any, Any]:
    """The flux q = −K ∇h with div q = 0, for `head` upstream and 0 downstream, and its solver."""
    mesh = conductivity.function_space().mesh()
    space = fd.FunctionSpace(mesh, "RTCF", 1) * fd.FunctionSpace(mesh, "DQ", 0)
    (q, h), (w, v), flow = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    a = (fd.dot(q, w) / conductivity - h * fd.div(w) - fd.div(q) * v) * fd.dx(degree=5)
    upstream = -head * fd.dot(w, fd.FacetNormal(mesh)) * fd.ds_v(1, degree=5)
    sealed = [fd.DirichletBC(space.sub(0), 0, side) for side in ("top", "bottom")]
    # Iterative refinement keeps div q at rounding, in spite of the clay.
    direct = {"ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij"}
    direct |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_10": -2}
    direct |= {"mat_mumps_icntl_14": 400}
    problem = fd.LinearVariationalProblem(a, upstream, flow, sealed, constant_jacobian=True)
    return flow.subfunctions[0], fd.LinearVariationalSolver(problem, solver_parameters=direct)


def run(columns: int = 64, layers: int = 16, days: int = 120) -> dict[str, Any]:
    """`layers` should be a multiple of 8, so that the strata meet on facets."""
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(columns), layers)
    grid, (along, height) = Grid(mesh), fd.SpatialCoordinate(mesh)
    conductivity, porosity = (fd.Function(fd.FunctionSpace(mesh, "DQ", 0)) for _ in range(2))
    tops, *values = np.array(STRATA).T
    stratum = np.searchsorted(tops, porosity.interpolate(height).dat.data_ro)
    # A channel of sand cuts through the clay.
    stratum[(abs(porosity.interpolate(along).dat.data_ro - 0.4375) < 0.0625) & (stratum == 1)] = 2
    conductivity.dat.data[:], porosity.dat.data[:] = (value[stratum] for value in values)
    follow_terrain(mesh, columns, layers)

    head, t, n = fd.Constant(1.0), fd.Constant(0.0), fd.FacetNormal(mesh)
    q, solver = darcy(conductivity, head)
    solver.solve()
    speed = fd.sqrt(fd.dot(q, q) + 1e-30)
    dispersion = (1e-4 * porosity + 0.02 * speed) * fd.Identity(2) + 0.5 * fd.outer(q, q) / speed
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", 2), name="concentration")
    river = Neumann(-fd.dot(q, n) * fd.conditional(t < PULSE, 1, 0), 1)
    problem = ConvectionDiffusionProblem(
        u, diffusivity=dispersion, flux=u * q, weight=porosity, bcs=[river, Outflow(2)], t=t
    )
    stepper = MPSStepper(problem, bounds=(0, 1))

    water, reports, pictures = 0.0, [], {}
    for day in range(1, days + 1):
        head.assign(1 + 0.3 * np.sin(2 * np.pi * day / 60))
        solver.solve()
        water -= fd.assemble(fd.dot(q, n) * fd.ds_v(1, degree=5)) * (day <= PULSE)
        stepper.run(day, progress=False)
        reports.append(stepper.report)
        if day in (days // 4, days // 2, days):
            pictures[day] = grid(u)
    places = grid(along), grid(height)
    return {"u": u, "reports": reports, "water": water, "places": places, "pictures": pictures}


def main() -> None:
    from matplotlib import pyplot

    result = run()
    fd.PETSc.Sys.Print(f"{result['reports'][-1]}\nwater let in with the pulse {result['water']}")
    figure, axes = pyplot.subplots(3, figsize=(7.5, 5.2), sharex=True, layout="constrained")
    for axis, (day, values) in zip(axes, result["pictures"].items(), strict=True):
        image = axis.pcolormesh(*result["places"], values, vmin=0, vmax=1, shading="gouraud")
        axis.set(title=f"day {day}", aspect="equal", ylabel="height (m)")
    axes[-1].set(xlabel="distance (m)")
    figure.colorbar(image, ax=axes, label="concentration")
    if fd.COMM_WORLD.rank == 0:
        figures.save(figure, "aquifer")


if __name__ == "__main__":
    main()
