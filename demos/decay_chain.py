"""A decay chain that sorbs, injected at a well into a Darcy flow on triangles.

Water enters a confined aquifer at a well, and spreads to a ring where the head is held. For the
first days it carries a parent, which sorbs by Langmuir's law and decays into a daughter, which
sorbs less and decays in turn. The flow is radial, so finite volumes in the radius give a check.
Lengths are in metres and times in days.
"""

from typing import Any

import firedrake as fd
import numpy as np
from scipy.integrate import solve_ivp

from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper, Neumann, Outflow

from . import figures

WELL, RING = 3, 4
WELL_RADIUS, RING_RADIUS = 0.5, 12.0
#: The water that the well gives for each metre of thickness, and how long that carries the parent.
DISCHARGE, PULSE = 10.0, 4.0
POROSITY, DISPERSIVITY = 0.25, 0.4
#: The rates of decay, in the water and on the grains alike.
DECAY = 0.15, 0.05
#: The distances of the observation wells, and their direction.
DISTANCES, BEARING = (3.0, 6.0), 0.5


def stored(parent: Any, daughter: Any) -> tuple[Any, Any]:
    """What a unit of the aquifer holds of each, in the water and on the grains."""
    return POROSITY * parent + 0.5 * parent / (1 + parent), (POROSITY + 0.1) * daughter


def reactions(parent: Any, daughter: Any) -> tuple[Any, Any]:
    """The sources, from what is `stored`."""
    return -DECAY[0] * parent, DECAY[0] * parent - DECAY[1] * daughter


def aquifer_mesh(rings: int) -> Any:
    """Triangles that grow with the distance from the well. The tags are `WELL` and `RING`."""
    strip = fd.PeriodicRectangleMesh(2 * rings, rings, 2 * np.pi, 1.0, direction="x")
    angle, s = fd.SpatialCoordinate(strip)
    radius = (np.sqrt(WELL_RADIUS) + s * (np.sqrt(RING_RADIUS) - np.sqrt(WELL_RADIUS))) ** 2
    points = fd.Function(fd.VectorFunctionSpace(strip, "CG", 1))
    return fd.Mesh(points.interpolate(radius * fd.as_vector([fd.cos(angle), fd.sin(angle)])))


def darcy_flux(mesh: Any) -> Any:
    """q = −∇h with div q = 0, for the well's discharge and no head at the ring."""
    space = fd.FunctionSpace(mesh, "BDM", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (q, h), (w, v), flow = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    n = fd.FacetNormal(mesh)
    a = (fd.dot(q, w) - h * fd.div(w) - fd.div(q) * v) * fd.dx
    fd.solve(a == -fd.dot(w, n) * fd.ds(WELL), flow)
    flux = flow.subfunctions[0]
    return flux.assign(flux * DISCHARGE / fd.assemble(fd.dot(flux, n) * fd.ds(RING)))


def run(rings: int = 18, days: float = 20.0) -> MPSStepper:
    mesh = aquifer_mesh(rings)
    q, n, t = darcy_flux(mesh), fd.FacetNormal(mesh), fd.Constant(0.0)
    space = fd.FunctionSpace(mesh, "DG", 2)
    species = [fd.Function(space, name=name) for name in ("parent", "daughter")]
    laws = stored(*species)
    injected = fd.conditional(t < PULSE, 1, 0), 0
    problems = [
        ConvectionDiffusionProblem(
            c,
            storage=law,
            flux=c * q,
            diffusivity=DISPERSIVITY * fd.sqrt(fd.dot(q, q)),
            source=source,
            bcs=[Neumann(-level * fd.dot(q, n), WELL), Outflow(RING)],
            t=t,
        )
        for c, law, source, level in zip(species, laws, reactions(*laws), injected, strict=True)
    ]
    stepper = MPSStepper(problems)
    wells = {f"{r:g} m": (r * np.cos(BEARING), r * np.sin(BEARING)) for r in DISTANCES}
    stepper.run(days, monitors=wells)
    return stepper


def radial_reference(times: np.ndarray, volumes: int = 400) -> np.ndarray:
    """The concentrations [distance, time, species], by central finite volumes in the radius."""
    faces = np.linspace(WELL_RADIUS, RING_RADIUS, volumes + 1)
    centres = (faces[1:] + faces[:-1]) / 2
    areas = np.pi * np.diff(faces**2)
    levels = np.linspace(0, 1.5, 30001)
    tables = stored(levels, levels)

    def concentrations(b: np.ndarray) -> np.ndarray:
        return np.array(
            [np.interp(own, table, levels) for own, table in zip(b, tables, strict=True)]
        )

    def slope(_: float, y: np.ndarray, inlet: float) -> np.ndarray:
        b = y.reshape(-1, 2).T
        c = concentrations(b)
        inner = (c[:, 1:] + c[:, :-1]) / 2 - DISPERSIVITY * np.diff(c) / np.diff(centres)
        flux = DISCHARGE * np.hstack([[[inlet], [0]], inner, c[:, -1:]])
        return (np.array(reactions(*b)) - np.diff(flux) / areas).T.ravel()

    y = np.zeros(2 * volumes)
    found = np.zeros((len(times), 2 * volumes))
    for span, inlet in (((0, PULSE), 1.0), ((PULSE, max(times[-1], PULSE + 1)), 0.0)):
        options = {"rtol": 1e-7, "atol": 1e-9, "lband": 3, "uband": 3, "dense_output": True}
        solution = solve_ivp(slope, span, y, "LSODA", args=(inlet,), **options)
        y = solution.y[:, -1]
        if (within := (times > span[0]) & (times <= span[1])).any():
            found[within] = solution.sol(times[within]).T
    profiles = np.array([concentrations(row.reshape(-1, 2).T) for row in found])
    return np.array(
        [[[np.interp(r, centres, c) for c in row] for row in profiles] for r in DISTANCES]
    )


def breakthrough(stepper: MPSStepper) -> np.ndarray:
    """The same from the monitors."""
    return np.array([stepper.history[f"{r:g} m"] for r in DISTANCES])


def main() -> None:
    from matplotlib import pyplot

    stepper = run()
    times = stepper.history.t
    found, reference = breakthrough(stepper), radial_reference(times)
    fd.PETSc.Sys.Print(f"{stepper.report}\n\nlargest difference {abs(found - reference).max():.2g}")
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    stepper.plot(axes=axes[:2])
    for r, ours, theirs in zip(DISTANCES, found, reference, strict=True):
        axes[2].plot(times, ours, label=[f"{name} at {r:g} m" for name in stepper.report.names])
        axes[2].plot(times, theirs, "k:", linewidth=1)
    axes[2].set(xlabel="days", ylabel="concentration", title="dotted: radial finite volumes")
    axes[2].legend()
    if fd.COMM_WORLD.rank == 0:
        figures.save(figure, "decay_chain")


if __name__ == "__main__":
    main()
