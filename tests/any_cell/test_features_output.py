"""VTK files, plots and checkpoints on other cells and degrees than DQ2."""

from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from feature_cases import MESHES, elements, function, integral, jump, polynomial
from matplotlib import pyplot
from run_cases import shared
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from firedrake_mpsdg import Checkpoint, ConvectionDiffusionProblem, MPSError, MPSStepper, transfer

PAIRS = [("interval", 4), ("triangle", 3), ("tetrahedron", 4), ("prism", 3), ("quadrilateral", 1)]


def at_rest(mesh, degree):
    x = fd.SpatialCoordinate(mesh)
    problem = ConvectionDiffusionProblem(function(mesh, degree), initial=polynomial(x, degree))
    return MPSStepper(problem, bounds=(-99, 99))


@elements(*PAIRS)
def test_vtk_sees_the_whole_polynomial(cell, degree, tmp_path):
    """With two nodes swapped, VTK's map would bend, and the value would not fit the place."""
    at_rest(MESHES[cell](), degree).write_vtk(tmp_path / "u.pvd")
    (entry,) = ElementTree.parse(tmp_path / "u.pvd").iter("DataSet")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / entry.get("file")))
    reader.Update()
    grid = reader.GetOutput()
    values = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    assert len(values) == function(MESHES[cell](), degree).function_space().dim()
    for number in range(grid.GetNumberOfCells()):
        piece = grid.GetCell(number)
        nodes = [piece.GetPointId(k) for k in range(piece.GetNumberOfPoints())]
        point, weights = [0.0] * 3, [0.0] * len(nodes)
        piece.EvaluateLocation(reference(0), [0.11, 0.23, 0.41], point, weights)
        assert values[nodes] @ weights == pytest.approx(polynomial(point, degree), rel=1e-11)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 3), ("quadrilateral", 1)])
def test_a_map_covers_the_mesh_with_the_right_values(cell, degree):
    figure = at_rest(MESHES[cell](), degree).plot()
    (artist,) = figure.axes[0].collections
    corners = np.array([path.vertices[:3] for path in artist.get_paths()])
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)
    places = artist._triangulation.x, artist._triangulation.y
    assert np.asarray(artist.get_array()) == pytest.approx(polynomial(places, degree))
    pyplot.close(figure)


@pytest.mark.parametrize(("cell", "degree"), [("tetrahedron", 4), ("prism", 3), ("sphere", 3)])
def test_solids_and_surfaces_are_drawn_in_space(cell, degree, tmp_path):
    stepper = at_rest(MESHES[cell](), degree)
    assert stepper.plot(tmp_path / "u.png").axes[0].name == "3d"
    stepper.plot_limiter(tmp_path / "limiter.png")
    figure, flat = pyplot.subplots()
    with pytest.raises(MPSError, match="projection='3d'"):
        stepper.plot(axes=flat)
    pyplot.close(figure)


def test_a_curve_is_drawn_where_it_lies():
    figure = at_rest(fd.CircleManifoldMesh(24), 4).plot()
    (artist,) = figure.axes[0].collections
    middles = np.mean(artist.get_segments(), axis=1)
    assert np.hypot(*middles.T) == pytest.approx(1, abs=0.01)
    assert np.asarray(artist.get_array()) == pytest.approx(polynomial(middles.T, 4), abs=1e-3)
    pyplot.close(figure)


def spreading(mesh, degree, variant=None, **options):
    u = function(mesh, degree, variant)
    problem = ConvectionDiffusionProblem(u, diffusivity=fd.Constant(0.01), initial=jump(mesh))
    return u, MPSStepper(problem, **options)


def moments(u):
    x = fd.SpatialCoordinate(u.function_space().mesh())
    return integral(u * u * polynomial(x, 1), 4)


@pytest.mark.parallel([1, 2])
@elements(("triangle", 3))
def test_a_restart_on_one_rank_goes_on_as_the_run_did(cell, degree, tmp_path):
    path = shared(tmp_path) / "run.h5"
    u, stepper = spreading(MESHES[cell](), degree)
    stepper.run(0.01, checkpoint=path)
    stepper.run(0.02)
    wanted = moments(u)
    for comm in {1: fd.COMM_SELF, fd.COMM_WORLD.size: fd.COMM_WORLD}.values():
        saved = Checkpoint(path, comm=comm)
        again, resumed = spreading(saved.mesh, degree, restart=saved)
        resumed.run(0.02)
        assert resumed.report.steps == stepper.report.steps
        assert moments(again) == pytest.approx(wanted, rel=1e-11)


@pytest.mark.parallel([1, 2])
def test_a_restart_takes_another_variant_but_no_other_degree(tmp_path):
    path = shared(tmp_path) / "run.h5"
    u, stepper = spreading(MESHES["triangle"](), 3)
    stepper.run(0.01, checkpoint=path)
    saved = Checkpoint(path)
    again, _ = spreading(saved.mesh, 3, "equispaced", restart=saved)
    assert moments(again) == pytest.approx(moments(u), rel=1e-12)
    with pytest.raises(MPSError, match=r"of degree 3, but u is of degree 1.*transfer"):
        spreading(saved.mesh, 1, restart=saved)
    lower = transfer(saved.u, function(saved.mesh, 1), bounds=(0, 1))
    assert integral(lower, 2) == pytest.approx(stepper.report.mass, rel=1e-13)
