import math
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from run_cases import line_stepper, shared, step_problem
from support import unknown
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import Checkpoint, ConvectionDiffusionProblem, MPSError, MPSStepper


def read_series(path):
    """The times and the grids, through VTK's own readers."""
    fd.COMM_WORLD.barrier()
    series = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        pieces = entry.get("file").endswith(".pvtu")
        reader = getattr(vtkIOXML, f"vtkXML{'P' * pieces}UnstructuredGridReader")()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        series.append((float(entry.get("timestep")), reader.GetOutput()))
    fd.COMM_WORLD.barrier()
    return series


def values(grid, name):
    return vtk_to_numpy(grid.GetPointData().GetArray(name))


def quadratic(x, dim):
    return math.prod((x[axis] + axis + 1) ** 2 for axis in range(dim))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtk_sees_the_whole_quadratic(dim, tmp_path):
    mesh = unit_mesh(2, dim)
    x = fd.SpatialCoordinate(mesh)
    problem = ConvectionDiffusionProblem(unknown(mesh), initial=quadratic(x, dim))
    MPSStepper(problem, limit=False).write_vtk(tmp_path / "u.pvd")
    ((_, grid),) = read_series(tmp_path / "u.pvd")
    assert grid.GetNumberOfCells() == 2**dim
    for number in range(2**dim):
        cell, point, weights = grid.GetCell(number), [0.0] * 3, [0.0] * 3**dim
        cell.EvaluateLocation(reference(0), [0.2, 0.7, 0.9], point, weights)
        nodes = [cell.GetPointId(k) for k in range(3**dim)]
        exact = quadratic(point, dim)
        assert values(grid, "u")[nodes] @ weights == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("dim", [2, pytest.param(2, marks=pytest.mark.parallel(2)), 3])
def test_the_series_is_within_bounds_to_the_last_bit(dim, tmp_path):
    mesh, path = distorted(8 if dim == 2 else 4, dim), shared(tmp_path) / "deep" / "u.pvd"
    stepper = MPSStepper(step_problem(mesh), bounds=(0, 1))
    clock = fd.Function(fd.FunctionSpace(mesh, "DQ", 0), name="clock")
    stepper.run(0.01, every=0.004, vtk=path, fields=clock, on_output=lambda s: clock.assign(s.t))
    series = read_series(path)
    assert [t for t, _ in series] == [0, 0.004, 0.008, 0.01]
    for t, grid in series:
        assert values(grid, "u").min() >= 0 and 0.5 < values(grid, "u").max() <= 1
        assert values(grid, "clock") == pytest.approx(t)
    grid, counts = series[-1][1], values(series[-1][1], "times_limited")
    total = sum(counts[grid.GetCell(k).GetPointId(0)] for k in range(grid.GetNumberOfCells()))
    # The report leaves out the stages of a step that was taken again.
    assert 0 < stepper.report.limited_cells <= round(total) <= 1.05 * stepper.report.limited_cells


def test_a_series_goes_on_across_runs_and_restarts(tmp_path):
    path, saved = tmp_path / "u.pvd", tmp_path / "run.h5"
    _, stepper = line_stepper()
    stepper.run(0.1, every=0.05, vtk=path, checkpoint=saved)
    stepper.run(0.2, every=0.05, vtk=path)
    stepper.write_vtk(path)
    unbroken = read_series(path)
    assert [t for t, _ in unbroken] == [0, 0.05, 0.1, 0.15, 0.2]
    path.write_text(path.read_text()[:-40])
    checkpoint = Checkpoint(saved)
    resumed = MPSStepper(step_problem(checkpoint.mesh), bounds=(0, 1), restart=checkpoint)
    resumed.run(0.2, every=0.05, vtk=path)
    for (t, grid), (time, again) in zip(unbroken, read_series(path), strict=True):
        assert t == time and np.allclose(values(grid, "u"), values(again, "u"), atol=1e-12, rtol=0)
    line_stepper()[1].write_vtk(path)
    assert len(read_series(path)) == 1


def test_fields_that_do_not_fit_are_refused(tmp_path):
    problem, stepper = line_stepper()
    stepper.write_vtk(path := tmp_path / "u.pvd", problem.u)
    space = problem.u.function_space()
    for field, words in [
        (fd.Function(space, name="new"), "same ones each time"),
        (fd.Function(space, name="u"), "Rename one"),
        (unknown(fd.UnitIntervalMesh(3)), "not on u's mesh"),
    ]:
        with pytest.raises(MPSError, match=words):
            stepper.write_vtk(path, field)
