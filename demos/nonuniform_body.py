"""Heat in an insulated, anisotropic body whose heat capacity has a dense core. The run is proven.

A hot patch spreads until the temperature is even, at the heat that it held over the capacity.
"""

from typing import Any

import firedrake as fd

from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper

from .measures import show, unknown
from .meshes import unit_mesh


def make_stepper(cells: int) -> MPSStepper:
    mesh = unit_mesh(cells)
    x, y = fd.SpatialCoordinate(mesh)
    problem = ConvectionDiffusionProblem(
        unknown(mesh, "temperature"),
        weight=1 + 9 * fd.exp(-25 * ((x - 0.6) ** 2 + (y - 0.5) ** 2)),
        diffusivity=fd.Constant([[1, 0.7], [0.7, 1]]),
        initial=fd.conditional(fd.max_value(abs(x - 0.375), abs(y - 0.375)) < 0.125, 1.0, 0.0),
    )
    return MPSStepper(problem, prove=True)


def run(cells: int = 32, t_end: float = 0.03) -> Any:
    """The report at `t_end`."""
    stepper = make_stepper(cells)
    stepper.run(t_end)
    return stepper.report


def main() -> None:
    from matplotlib import pyplot

    stepper = make_stepper(32)
    figure, panels = pyplot.subplots(1, 3, figsize=(11, 3), layout="constrained")
    for axes, t in zip(panels, (0.001, 0.01, 0.03), strict=True):
        stepper.run(t)
        stepper.plot(axes=axes, cmap=pyplot.get_cmap("inferno", 16))
        axes.set_title(f"t = {t:g}")
    show(figure, "nonuniform_body", stepper.report)


if __name__ == "__main__":
    main()
