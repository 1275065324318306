"""Heat in a magnetic island, which conducts a million times better along the field than across it.

The field follows the contours of ψ = 1 − (y/w)² − sin²(πx), which are closed where ψ > 0. The mesh
does not follow it. With the right source, the steady temperature is ψ⁵ in that island and 0
outside, whatever the conductivity along the field. A scheme lets a small part of that conductivity
act across the field, which scales the temperature down. The leak is that false conductivity over
the true one: ∫ s u for the exact u over that for the computed one, less 1.
"""

from typing import Any

import firedrake as fd

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper

from .figures import save

RATIO, HALF_WIDTH = 1e6, 0.4
#: For each degree, the squares along a side. They give from about 1,000 to 14,000 unknowns.
SIZES = {1: (13, 25, 49), 2: (9, 17, 33), 3: (7, 13, 25), 4: (5, 11, 21)}


def run(cells: int, degree: int) -> dict[str, Any]:
    """The steady state on `cells` × `cells` squares, each cut into two triangles."""
    mesh = fd.UnitSquareMesh(cells, cells)
    mesh.coordinates.dat.data[:] -= 0.5
    x, y = fd.SpatialCoordinate(mesh)
    psi = 1 - (y / HALF_WIDTH) ** 2 - fd.sin(fd.pi * x) ** 2
    # The power is high enough for the island's edge not to spoil degree 4.
    exact = fd.max_value(psi, 0) ** 5
    source = -fd.div(fd.grad(exact))
    field = fd.perp(fd.grad(psi))
    # The field vanishes at the island's centre and at its two tips.
    along = fd.outer(field, field) / (fd.dot(field, field) + 1e-30)
    u = fd.Function(fd.FunctionSpace(mesh, "DG", degree), name="temperature")
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=fd.Identity(2) + (RATIO - 1) * along,
        source=source,
        bcs=Dirichlet(0.0, "on_boundary"),
        initial=0.0,
    )
    stepper = MPSStepper(problem, scheme="implicit", solver_parameters={"pc_type": "lu"})
    stepper.run_to_steady_state(rtol=1e-7)
    wanted, held = (fd.assemble(source * each * fd.dx(degree=10)) for each in (exact, u))
    return {"stepper": stepper, "unknowns": u.function_space().dim(), "leak": wanted / held - 1}


def main() -> None:
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for degree, sizes in SIZES.items():
        results = [run(cells, degree) for cells in sizes]
        points = [(result["unknowns"], result["leak"]) for result in results]
        right.loglog(*zip(*points, strict=True), "o-", label=f"degree {degree}")
        for unknowns, leak in points:
            fd.PETSc.Sys.Print(f"degree {degree}, {unknowns:6} unknowns: leak {leak:.1e}")
    right.set(xlabel="unknowns", ylabel="leak across the field")
    right.legend()
    results[-1]["stepper"].plot(axes=left, cmap="inferno", vmin=0, vmax=1)
    left.set_title("the island, at degree 4")
    if fd.COMM_WORLD.rank == 0:
        print(f"Wrote {save(figure, 'island')}.")


if __name__ == "__main__":
    main()
