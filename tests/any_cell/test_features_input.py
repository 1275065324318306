"""Spaces, coefficients and the names of boundaries, on other cells and degrees than DQ2."""

import firedrake as fd
import gmsh
import numpy as np
import pytest
from feature_cases import MESHES, function, integral, polynomial
from run_cases import shared

from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSError,
    MPSStepper,
    Neumann,
    ddg_form,
)

KEEP_NAMES = ("dm_plex_gmsh_use_regions", "dm_plex_gmsh_use_generic")


@pytest.mark.parametrize(
    ("cell", "family", "degree", "more", "advice"),
    [
        ("triangle", "CG", 3, {}, "'DG', 3"),
        ("triangle", "DG", 0, {}, "'DG', 1"),
        ("triangle", "DG", 5, {}, "'DG', 4"),
        ("triangle", "CR", 1, {}, "'DG', 1"),
        ("triangle", "DG", 1, {"variant": "alfeld"}, "'DG', 1"),
        ("triangle", "Quadrature", 1, {}, "'DG', 1"),
        ("triangle", "HDiv Trace", 1, {}, "'DG', 1"),
        ("triangle", "R", 0, {}, "'DG', 1"),
        ("tetrahedron", "CG", 1, {}, "'DG', 1"),
        ("quadrilateral", "DPC", 2, {}, "'DQ', 2"),
        ("quadrilateral", "DQ L2", 2, {}, "'DQ', 2"),
        ("quadrilateral", "Quadrature", 2, {}, "'DQ', 2"),
        ("prism", "DG", 2, {"vfamily": "DG", "vdegree": 1}, "'DQ', 2"),
        ("prism", "DG", 2, {"vfamily": "CG", "vdegree": 2}, "'DQ', 2"),
    ],
)
def test_any_other_space_is_refused_with_what_to_use(cell, family, degree, more, advice):
    u = fd.Function(fd.FunctionSpace(MESHES[cell](), family, degree, **more))
    with pytest.raises(MPSError, match=f"degree 1 to 4, such as FunctionSpace.mesh, {advice}"):
        ConvectionDiffusionProblem(u)


def stepped(mesh, **coefficients):
    """The rate of change of u = 0, by one step of forward Euler."""
    u = function(mesh, 2)
    problem = ConvectionDiffusionProblem(u, **coefficients)
    return u, MPSStepper(problem, scheme="euler", dt=1.0, limit=False)


def at_random(field, seed):
    field.dat.data[:] = np.random.default_rng(seed).uniform(1, 2, field.dat.data.shape)
    return field


@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    [
        ("triangle", "RT", 2),
        ("triangle", "BDM", 1),
        ("triangle", "CR", 1),
        ("tetrahedron", "N1curl", 1),
        ("triangle", "Quadrature", 4),
        ("prism", "Quadrature", 4),
    ],
)
def test_a_coefficient_in_any_space_is_followed(cell, family, degree):
    mesh = MESHES[cell]()
    field = fd.Function(fd.FunctionSpace(mesh, family, degree))
    source = field[0] + 2 * field[1] if field.ufl_shape else field
    u, stepper = stepped(mesh, source=source)
    v = fd.TestFunction(u.function_space())
    wanted = 0
    for seed in (1, 2):
        at_random(field, seed)
        stepper.advance()
        wanted += fd.assemble(source * v * fd.dx(degree=4)).dat.data_ro
        assert fd.assemble(u * v * fd.dx(degree=4)).dat.data_ro == pytest.approx(wanted, abs=1e-12)
    assert stepper.report.backend == "tuned"


@pytest.mark.parallel([1, 2])
def test_a_flux_at_quadrature_points_has_its_values_on_facets_too():
    mesh = MESHES["triangle"]()
    x = fd.SpatialCoordinate(mesh)
    exact = fd.as_vector([polynomial(x, 2), x[0] * x[1]])
    flux = fd.Function(fd.VectorFunctionSpace(mesh, "Quadrature", 5)).interpolate(exact)
    u, stepper = stepped(mesh, flux=flux, bcs=Dirichlet(0.0, "on_boundary"))
    stepper.advance()
    assert integral((u + fd.div(exact)) ** 2, 4) < 1e-22


def gmsh_rectangle(folder, *options):
    """A 2×1 rectangle. The group of its cells has the same number as the inlet."""
    path = shared(folder) / "rectangle.msh"
    if fd.COMM_WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [4], 1, "the inlet")
        gmsh.model.addPhysicalGroup(1, [3], 7, "top")
        gmsh.model.addPhysicalGroup(1, [2], 9)
        gmsh.model.addPhysicalGroup(2, [1], 1, "water")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
        gmsh.finalize()
    fd.COMM_WORLD.barrier()
    database = fd.PETSc.Options()
    for name in options:
        database[name] = True
    try:
        return fd.Mesh(str(path))
    finally:
        for name in options:
            del database[name]


@pytest.mark.parallel([1, 2])
def test_gmsh_names_are_taken_where_the_mesh_has_them(tmp_path):
    mesh = gmsh_rectangle(tmp_path, *KEEP_NAMES)
    walls = [Neumann(fd.Constant(3.0), ("the inlet", 9)), Neumann(fd.Constant(5.0), "top")]
    _, stepper = stepped(mesh, bcs=walls)
    stepper.advance()
    assert stepper.report.budget.boundaries == pytest.approx({("the inlet", 9): 6, "top": 10})
    stepper.save_checkpoint(path := shared(tmp_path) / "run.h5")
    for other in (Checkpoint(path).mesh, fd.MeshHierarchy(mesh, 1)[1]):
        problem = ConvectionDiffusionProblem(function(other, 1), bcs=walls)
        with fd.assemble(ddg_form(problem)).dat.vec_ro as inflows:
            assert inflows.sum() == pytest.approx(16)
        with pytest.raises(
            MPSError, match=r"'water'.*\[1, 7, 9, 'on_boundary', 'the inlet', 'top'"
        ):
            ConvectionDiffusionProblem(problem.u, bcs=Dirichlet(0, "water"))
    with pytest.raises(MPSError, match="overlaps"):
        ConvectionDiffusionProblem(problem.u, bcs=[Dirichlet(0, 7), Dirichlet(0, "top")])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("options", "numbers"), [((), "1, 7, 9, "), (KEEP_NAMES[:1], "")])
def test_a_name_that_was_dropped_is_explained(options, numbers, tmp_path):
    u = function(gmsh_rectangle(tmp_path, *options), 1)
    with pytest.raises(MPSError, match=rf"\[{numbers}'on_boundary'\].*drops Gmsh's names"):
        ConvectionDiffusionProblem(u, bcs=Dirichlet(0, "the inlet"))
