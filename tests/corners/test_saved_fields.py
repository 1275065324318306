"""Any `Function`, under any name, in checkpoints and VTK files."""

from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from run_cases import shared
from support import unknown
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

from demos.meshes import unit_mesh
from firedrake_mpsdg import Checkpoint, ConvectionDiffusionProblem, MPSError, MPSStepper

NAMES = ["kg/m3", "salt & <heat>", 'ρ "new"', "checksum", "parts"]


def formulas(mesh):
    (x,) = fd.SpatialCoordinate(mesh)
    scalars = {name: k + x for k, name in enumerate(NAMES)}
    return scalars | {
        "w": fd.as_vector([x, 2 * x, 3 * x]),
        "species": fd.as_vector([k * x for k in range(4)]),
        "view": 3 * x,
        "restricted": 5 * x,
    }


def stepper_and_fields():
    mesh = unit_mesh(6, 1)
    linear = fd.FunctionSpace(mesh, "CG", 1)
    spaces = {
        "w": linear * fd.VectorFunctionSpace(mesh, "DG", 1, dim=2),
        "species": fd.VectorFunctionSpace(mesh, "CG", 1, dim=4),
        "restricted": fd.RestrictedFunctionSpace(linear, [1]),
    }
    fields = {
        name: fd.Function(spaces.get(name, linear), name=name).interpolate(formula)
        for name, formula in formulas(mesh).items()
    }
    fields["w"].sub(0).rename("pressure")
    fields["view"] = fields["species"].sub(3)
    fields["view"].rename("view")
    u = unknown(mesh)
    u.rename("θ/θ₀")
    return MPSStepper(ConvectionDiffusionProblem(u, initial=1), dt=1.0), list(fields.values())


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_gives_each_field_back(tmp_path):
    stepper, fields = stepper_and_fields()
    stepper.save_checkpoint(path := shared(tmp_path) / "run.h5", fields)
    saved = Checkpoint(path)
    assert saved.u.name() == "θ/θ₀"
    assert saved.field("w").sub(0).name() == "pressure"
    for name, formula in formulas(saved.mesh).items():
        field = saved.field(name)
        assert field.name() == name
        assert fd.norm(field - formula) < 1e-13


@pytest.mark.parallel([1, 2])
def test_vtk_reads_each_field_under_its_name(tmp_path):
    stepper, fields = stepper_and_fields()
    stepper.write_vtk(path := shared(tmp_path) / "u.pvd", fields)
    fd.COMM_WORLD.barrier()
    (entry,) = ElementTree.parse(path).iter("DataSet")
    pieces = fd.COMM_WORLD.size > 1
    reader = getattr(vtkIOXML, f"vtkXML{'P' * pieces}UnstructuredGridReader")()
    reader.SetFileName(str(path.parent / entry.get("file")))
    reader.Update()
    grid = reader.GetOutput()
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    wanted = {name: k + x for k, name in enumerate(NAMES)}
    wanted |= {f"species[{k}]": k * x for k in range(4)}
    wanted |= {"pressure": x, "w[1]": np.outer(x, [2, 3, 0]), "view": 3 * x, "restricted": 5 * x}
    for name, values in (wanted | {"θ/θ₀": 1}).items():
        found = vtk_to_numpy(grid.GetPointData().GetArray(name))
        np.testing.assert_allclose(found, values, atol=1e-13)


@pytest.mark.parallel([1, 2])
def test_names_that_vtk_cannot_take_are_refused(tmp_path):
    u = unknown(unit_mesh(6, 1))
    stepper, folder = MPSStepper(ConvectionDiffusionProblem(u), dt=1.0), shared(tmp_path)
    with pytest.raises(MPSError, match="name in ASCII"):
        stepper.write_vtk(folder / "ρ.pvd")
    with pytest.raises(MPSError, match="Two arrays"):
        stepper.write_vtk(folder / "u.pvd", fd.Function(u, name="times_limited"))
