import json
import shutil
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from mpi4py import MPI
from run_cases import line_stepper, python, shared, step_problem
from support import extremes, in_space_order, unknown

from demos.meshes import distorted
from firedrake_mpsdg import (
    DDG,
    Checkpoint,
    ConvectionDiffusionProblem,
    Dirichlet,
    FokkerPlanckProblem,
    MPSError,
    MPSStepper,
)

FORMAT_1 = Path(__file__).with_name("format_1.h5")


def plain(mesh):
    return step_problem(mesh)


def walled(mesh):
    return step_problem(mesh, walls=[1])


def driven(mesh):
    """The stiffness, the source and the boundary value all move with t."""
    u, t, x = unknown(mesh, variant="equispaced"), fd.Constant(0.0), fd.SpatialCoordinate(mesh)
    return ConvectionDiffusionProblem(
        u,
        diffusivity=(0.01 + u**2) * (0.1 + 0.05 * fd.sin(40 * t)),
        source=t * u * (1 - u),
        bcs=Dirichlet(1 + 0.5 * fd.sin(50 * t), 1),
        t=t,
        initial=fd.conditional(x[0] < 0.3, 1.0, 0.0),
    )


def drifting(mesh):
    (x,) = fd.SpatialCoordinate(mesh)
    return FokkerPlanckProblem(unknown(mesh), 5 * x**2, diffusivity=0.1, initial=x**4)


MESHES = {
    "line": lambda comm: fd.UnitIntervalMesh(24, comm=comm),
    "distorted": lambda comm: distorted(7, comm=comm),
    "periodic": lambda comm: fd.PeriodicUnitSquareMesh(7, 6, quadrilateral=True, comm=comm),
    "extruded": lambda comm: distorted(4, 3, comm=comm),
    "ring": lambda comm: fd.ExtrudedMesh(fd.UnitIntervalMesh(7, comm=comm), 6, periodic=True),
    "hexahedra": lambda comm: fd.UnitCubeMesh(4, 3, 3, hexahedral=True, comm=comm),
}
SCHEMES = ("euler", "ssprk43", "ssprk93", "ssprk104", "implicit", "rkl2")
#: By the number of ranks that read.
CASES = {
    1: [
        ("line", plain, {"limit": False}),
        ("line", walled, {"bounds": (0, 1)}),
        ("line", walled, {"dt": 1e-4}),
        ("line", drifting, {}),
        *(("line", walled, {"scheme": scheme}) for scheme in SCHEMES),
    ],
    2: [("periodic", plain, {})],
    3: [
        *(("line", driven, {"scheme": scheme}) for scheme in ("ssprk33", "implicit", "rkl2")),
        *(("distorted", walled, {"scheme": scheme}) for scheme in ("ssprk33", "implicit")),
        *((mesh, plain, {}) for mesh in ("periodic", "extruded", "ring", "hexahedra")),
    ],
}


def outcome(problem, stepper):
    report, history = stepper.report, stepper.history
    budget = report.budget
    masses = [budget.initial, budget.sources, budget.assigned, *budget.boundaries.values()]
    rows = np.concatenate([history.t, history.mass, history.maximum])
    u, mesh = problem.solution, problem.u.function_space().mesh()
    # Equispaced nodes of neighbours coincide, and so cannot be sorted by position.
    u = unknown(mesh).interpolate(u) if mesh.topological_dimension == 1 else u
    return np.concatenate([in_space_order(u), masses, rows]), report, stepper.bounds


def assert_agree(first, second):
    (values, report, bounds), (others, again, bounds_again) = first, second
    assert (report.steps, report.t) == (again.steps, again.t)
    assert bounds == pytest.approx(bounds_again, rel=1e-11)
    assert abs(values - others).max() < 1e-11
    assert report.limited_cells == pytest.approx(again.limited_cells, rel=0.02)
    assert abs(again.budget.imbalance) < 1e-12


@pytest.mark.parametrize(
    ("mesh", "case", "options"),
    [
        pytest.param(*row, marks=pytest.mark.parallel(ranks), id=f"{ranks}-{row[0]}-{row[2]}")
        for ranks, rows in CASES.items()
        for row in rows
    ],
)
def test_a_restart_agrees_with_an_unbroken_run(mesh, case, options, tmp_path):
    """On three ranks, two of them write the file and all three read it."""
    world, path = fd.COMM_WORLD, shared(tmp_path) / "run.h5"
    writers, unbroken = world.Split(0 if world.rank < 2 else MPI.UNDEFINED), None
    if world.rank < 2:
        problem = case(MESHES[mesh](writers))
        stepper = MPSStepper(problem, **options)
        stepper.run(0.06, times=[0.03], on_output=lambda s: s.save_checkpoint(path))
        unbroken = outcome(problem, stepper)
    unbroken = world.bcast(unbroken)
    saved = Checkpoint(path)
    problem = case(saved.mesh)
    stepper = MPSStepper(problem, restart=saved, **options)
    assert stepper.t == saved.t == 0.03
    stepper.run(0.06, checkpoint=path)
    assert_agree(unbroken, outcome(problem, stepper))
    assert Checkpoint(path).t == 0.06


KILLED = """
import os, signal
import firedrake as fd
from run_cases import *

save, stepper = fd.CheckpointFile.save_function, None

def save_then_die(file, *args, **keywords):
    save(file, *args, **keywords)
    if stepper.report.t > 0.02:
        os.kill(os.getpid(), signal.SIGKILL)

fd.CheckpointFile.save_function = save_then_die
stepper = MPSStepper(step_problem(fd.UnitIntervalMesh(24), walls=[1]))
stepper.run(0.06, every=0.02, checkpoint="run.h5")
"""


def test_a_run_killed_in_mid_write_restarts_on_other_ranks(tmp_path):
    killed = python("-c", KILLED, folder=tmp_path, ranks=2, check=False)
    assert killed.returncode and (tmp_path / "run.h5.partial").stat().st_size, killed.stderr
    with pytest.raises(MPSError, match="damaged|not a checkpoint"):
        Checkpoint(tmp_path / "run.h5.partial")
    saved, outcomes = Checkpoint(tmp_path / "run.h5"), []
    assert saved.t == 0.02
    for mesh, restart in [(fd.UnitIntervalMesh(24), None), (saved.mesh, saved)]:
        problem = walled(mesh)
        stepper = MPSStepper(problem, restart=restart)
        stepper.run(0.06, every=0.02, checkpoint=tmp_path / "run.h5")
        outcomes.append(outcome(problem, stepper))
    assert_agree(*outcomes)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_assignments_and_fields_are_saved(tmp_path):
    problem, stepper = line_stepper()
    conductivity = fd.Function(problem.u.function_space(), name="k").assign(7)
    problem.u.assign(0.25)
    stepper.save_checkpoint(tmp_path / "run.h5", [conductivity])
    saved = Checkpoint(tmp_path / "run.h5")
    assert extremes(saved.u) == pytest.approx((0.25, 0.25)) and saved.u.name() == "u"
    assert extremes(saved.field("k")) == pytest.approx((7, 7))
    with pytest.raises(MPSError, match="Choose from 'k'"):
        saved.field("c")


@pytest.mark.parametrize(
    "options", [{"scheme": "implicit"}, {"bounds": None}, {"method": DDG(beta0=40)}]
)
def test_a_restart_may_change_the_options_and_the_problem(options, tmp_path):
    """The wall is too cool to call for Kirchhoff's flux, which a restart would keep."""
    problem = step_problem(fd.UnitIntervalMesh(24), bcs=[Dirichlet(0.3, 1)])
    first = MPSStepper(problem, bounds=(0, 1))
    first.run(0.03, checkpoint=tmp_path / "run.h5")
    saved = Checkpoint(tmp_path / "run.h5")
    options, results = {"bounds": (0, 1)} | options, []
    for restart in (saved, None):
        problem = step_problem(saved.mesh, t=fd.Constant(0.03), weight=0.5, initial=None)
        problem.u.dat.data[:] = 0 if restart else saved.u.dat.data_ro
        stepper = MPSStepper(problem, restart=restart, **options)
        stepper.run(0.04)
        results.append(problem.u.dat.data_ro)
        assert stepper.report.mass == pytest.approx(first.report.mass / 2, rel=1e-12)
        assert abs(stepper.report.budget.imbalance) < 1e-13
    assert abs(results[0] - results[1]).max() < 1e-11


def rewrite_record(path, change):
    with h5py.File(path, "a") as file:
        record = json.loads(file["firedrake_mpsdg/record"][:].tobytes())
        change(record)
        del file["firedrake_mpsdg/record"]
        file["firedrake_mpsdg/record"] = np.frombuffer(json.dumps(record).encode(), np.uint8)


def add_keys(record):
    for part in (record, record["memory"], *record["memory"].values()):
        if isinstance(part, dict) and "checksum" not in part:
            part["later"] = 1
    record["memory"]["options"]["method"]["later"] = 1
    record["memory"]["history"]["columns"]["later"] = []


def decaying_mode(mesh):
    initial = 1 + fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0])
    return ConvectionDiffusionProblem(unknown(mesh), diffusivity=1, source=1, initial=initial)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("change", [lambda record: None, add_keys])
def test_format_1_is_still_read(change, tmp_path):
    """The file holds `decaying_mode` on 16 cells, run to t = 0.05 with the default options."""
    path = shared(tmp_path) / "run.h5"
    if fd.COMM_WORLD.rank == 0:
        rewrite_record(shutil.copy(FORMAT_1, path), change)
    saved = Checkpoint(path)
    stepper = MPSStepper(decaying_mode(saved.mesh), restart=saved)
    assert stepper.t == 0.05
    stepper.run(0.1)
    history, budget = stepper.history, stepper.report.budget
    exact = 1 + history.t + np.exp(-(np.pi**2) * history.t)
    assert history.t[0] == 0 and history.maximum == pytest.approx(exact, abs=1e-4)
    assert (budget.initial, budget.sources, budget.now) == pytest.approx((1, 0.1, 1.1), rel=1e-12)


def newer(path):
    with h5py.File(path, "a") as file:
        file["firedrake_mpsdg"].attrs["format"] = 2


def plain_firedrake(path):
    with fd.CheckpointFile(str(path), "w", comm=fd.COMM_SELF) as file:
        file.save_mesh(fd.UnitIntervalMesh(3, comm=fd.COMM_SELF))


def change_a_value(path):
    with h5py.File(path, "a") as file:
        names = []
        file.visit(names.append)
        (name,) = (n for n in names if n.endswith(".state") and isinstance(file[n], h5py.Dataset))
        file[name][3] += 1e-9


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (Path.unlink, "no checkpoint at"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (lambda path: path.write_text("$MeshFormat\n4.1 0 8\n"), "not a checkpoint of"),
        (plain_firedrake, "not a checkpoint of"),
        (newer, "format 2, from a newer release"),
        (change_a_value, "not those that were written"),
    ],
)
def test_a_bad_file_gets_a_clear_error(spoil, words, tmp_path):
    path = shared(tmp_path) / "run.h5"
    if fd.COMM_WORLD.rank == 0:
        spoil(shutil.copy(FORMAT_1, path))
    with pytest.raises(MPSError, match=words):
        Checkpoint(path)


def test_a_restart_needs_the_checkpoints_mesh():
    problem = decaying_mode(fd.UnitIntervalMesh(16))
    with pytest.raises(MPSError, match="checkpoint.mesh"):
        MPSStepper(problem, restart=Checkpoint(FORMAT_1))
    with pytest.raises(MPSError, match=r"Checkpoint\(path\)"):
        MPSStepper(problem, restart=FORMAT_1)
