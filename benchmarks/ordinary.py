"""Ordinary problems of eight kinds, on which a choice of scheme is judged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from demos import plate, ring
from demos.figures import OUTPUT
from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, Outflow

from .problems import GAUSSIAN, POROUS, Case


class Ordinary(NamedTuple):
    """`mesh(cells)` has about so many cells across, and `problem` takes it and the degree.

    `exact(mesh)` is the solution at `t_end`. Where it is None, a higher degree must stand in.
    """

    name: str
    cells: int
    t_end: float
    mesh: Callable[[int], Any]
    problem: Callable[[Any, int], ConvectionDiffusionProblem]
    exact: Callable[[Any], Any] | None = None


def _unknown(mesh: Any, degree: int) -> Any:
    return fd.Function(fd.FunctionSpace(mesh, "DQ", degree))


def _from_case(case: Case, cells: int) -> Ordinary:
    def problem(mesh: Any, degree: int) -> ConvectionDiffusionProblem:
        u = _unknown(mesh, degree)
        diffusivity = case.diffusivity(u)
        return ConvectionDiffusionProblem(u, diffusivity=diffusivity, initial=case.on(mesh, 0.0))

    return Ordinary(
        case.name, cells, case.t_end, unit_mesh, problem, lambda mesh: case.on(mesh, case.t_end)
    )


def _ring_at_end(mesh: Any) -> Any:
    return ring.exact(*ring.polar(mesh), 200.0)


def _plate(mesh: Any, degree: int) -> ConvectionDiffusionProblem:
    return plate.heat_problem(mesh, degree=degree)


def _graded_channel(cells: int) -> Any:
    """1 m by 1 cm. The cells at the wall are some micrometres high."""
    mesh = unit_mesh(cells)
    heights = mesh.coordinates.dat.data[:, 1]
    heights[:] = 0.01 * np.expm1(7 * heights) / np.expm1(7)
    return mesh


def _wall_layer(mesh: Any, degree: int) -> ConvectionDiffusionProblem:
    """Air in a shear flow takes up vapour from a wall."""
    x, y = fd.SpatialCoordinate(mesh)
    u = _unknown(mesh, degree)
    walls = [Dirichlet(0.0, 1), Outflow(2), Dirichlet(fd.tanh(10 * x) ** 2, 3)]
    flux = u * fd.as_vector([100 * y, 0])
    return ConvectionDiffusionProblem(u, diffusivity=2e-5, flux=flux, bcs=walls)


def _aquifer_mesh(cells: int) -> Any:
    """200 m by 100 m by 10 m."""
    plan = fd.RectangleMesh(2 * cells, cells, 200.0, 100.0, quadrilateral=True)
    return fd.ExtrudedMesh(plan, cells, layer_height=10.0 / cells)


_POROSITY = 0.25
_DARCY_FLUX = 2.5e-7
_DISPERSION = np.array([2.5e-6, 5e-7, 2.5e-7])
_YEAR = 3.15e7


def _plume(mesh: Any, t: float) -> Any:
    """A Gaussian that stays clear of the sides, and one cosine in the depth."""
    x, y, z = fd.SpatialCoordinate(mesh)
    rates = _DISPERSION / _POROSITY
    along, across = (fd.Constant(1 + 2 * rate * t / 10.0**2) for rate in rates[:2])
    centre = fd.Constant(70 + _DARCY_FLUX / _POROSITY * t)
    squares = (x - centre) ** 2 / along + (y - 50) ** 2 / across
    layering = fd.Constant(np.exp(-rates[2] * (np.pi / 10) ** 2 * t)) * fd.cos(np.pi * z / 10)
    return fd.exp(-squares / (2 * 10.0**2)) / fd.sqrt(along * across) * (1 + layering) / 2


def _aquifer(mesh: Any, degree: int) -> ConvectionDiffusionProblem:
    u = _unknown(mesh, degree)
    return ConvectionDiffusionProblem(
        u,
        diffusivity=fd.Constant(np.diag(_DISPERSION)),
        flux=u * fd.Constant([_DARCY_FLUX, 0, 0]),
        weight=_POROSITY,
        bcs=[Dirichlet(0.0, 1), Outflow(2)],
        initial=_plume(mesh, 0.0),
    )


_RATE = 1e6


def _equilibrium(mesh: Any, t: Any) -> Any:
    x, y = fd.SpatialCoordinate(mesh)
    return 0.5 + 0.4 * fd.sin(2 * np.pi * (x - t)) * fd.sin(2 * np.pi * y)


def _stiff_reaction(mesh: Any, degree: int) -> ConvectionDiffusionProblem:
    """A stream relaxes, a million times a second, to an equilibrium that moves with it."""
    u = _unknown(mesh, degree)
    t = fd.Constant(0.0)
    return ConvectionDiffusionProblem(
        u,
        flux=u * fd.Constant([1.0, 0.0]),
        source=_RATE * (_equilibrium(mesh, t) - u),
        t=t,
        initial=0.0,
    )


def _periodic_square(cells: int) -> Any:
    return fd.PeriodicUnitSquareMesh(cells, cells, quadrilateral=True)


def _hill(mesh: Any) -> Any:
    x, y = fd.SpatialCoordinate(mesh)
    return (fd.sin(np.pi * x) * fd.sin(np.pi * y)) ** 8


def _convection(mesh: Any, degree: int) -> ConvectionDiffusionProblem:
    u = _unknown(mesh, degree)
    return ConvectionDiffusionProblem(u, flux=u * fd.Constant([2.0, 1.0]), initial=_hill(mesh))


ORDINARY = [
    _from_case(GAUSSIAN, 128),
    Ordinary("ring", 64, 200.0, ring.centred_square, ring.ring_problem, _ring_at_end),
    _from_case(POROUS, 80),
    Ordinary("plate", 16, 0.1, lambda n: plate.plate_mesh(1 / n, OUTPUT), _plate),
    Ordinary("graded wall layer", 20, 2.0, _graded_channel, _wall_layer),
    Ordinary("3D aquifer", 10, _YEAR, _aquifer_mesh, _aquifer, lambda m: _plume(m, _YEAR)),
    Ordinary(
        "stiff reaction",
        32,
        0.5,
        _periodic_square,
        _stiff_reaction,
        lambda mesh: _equilibrium(mesh, 0.5),
    ),
    Ordinary("pure convection", 64, 1.0, _periodic_square, _convection, _hill),
]
