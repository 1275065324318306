"""Compilers and their flags, other Firedrakes, pyadjoint and broken meshes."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyadjoint
import pytest
from run_cases import python
from support import ROOT, unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    MPSError,
    MPSStepper,
    MPSWarning,
    ScalingLimiter,
    _support,
    transfer,
)

#: The source is 1 until t = 0.055 and NaN afterwards; then a line is scaled into (0, 1).
KERNELS = """
import firedrake as fd
import numpy as np
import pytest
from firedrake_mpsdg import *

mesh = fd.UnitIntervalMesh(1)
V, t = fd.FunctionSpace(mesh, "DG", 2), fd.Constant(0.0)
for backend in BACKENDS:
    u = fd.Function(V)
    source = fd.sqrt(fd.conditional(t > 0.055, -t, 1))
    problem = ConvectionDiffusionProblem(u, source=source, t=t.assign(0))
    with pytest.raises(MPSError, match="NaN"):
        MPSStepper(problem, dt=0.01, backend=backend).run(0.1)
    np.testing.assert_allclose([float(t), *u.dat.data_ro], 0.05)

(x,) = fd.SpatialCoordinate(mesh)
ScalingLimiter(V, (0, 1)).apply(u.interpolate(0.5 + 1.2 * (x - 0.5)))
assert fd.errornorm(x, u) < 1e-13
"""
CLANG = """
from pyop2 import compilation
import firedrake

class Clang(compilation.LinuxClangCompiler):
    _cc = "mpicc"

compilation.set_default_compiler(Clang)
BACKENDS = ["auto"]
"""


def test_nan_is_seen_whatever_the_flags(tmp_path, monkeypatch):
    monkeypatch.setenv("PYOP2_CFLAGS", "-Ofast -ffast-math -ffinite-math-only")
    monkeypatch.setenv("PYOP2_LDFLAGS", "-ffast-math")
    python("-c", 'BACKENDS = ["auto", "ufl"]' + KERNELS, folder=tmp_path)


def test_clang_on_linux(tmp_path, monkeypatch):
    if not (shutil.which("clang") and shutil.which("ld.lld") and Path("/proc").exists()):
        pytest.skip("this needs Linux, with clang and lld")
    # PyOP2 calls the linker itself, which then knows none of the compiler's folders.
    libm = subprocess.check_output(["clang", "-print-file-name=libm.so"], text=True)
    monkeypatch.setenv("PYOP2_LDFLAGS", f"-L{Path(libm.strip()).parent}")
    monkeypatch.setenv("OMPI_CC", "clang")
    monkeypatch.setenv("MPICH_CC", "clang")
    python("-c", CLANG + KERNELS, folder=tmp_path)


def test_a_firedrake_that_lacks_what_we_need(tmp_path):
    (tmp_path / "firedrake.py").touch()
    (record := tmp_path / "firedrake-0.13.0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: firedrake\nVersion: 0.13.0\n")
    done = python("-c", "import firedrake_mpsdg", folder=tmp_path, check=False)
    last_line = done.stderr.strip().splitlines()[-1]
    assert "cannot run on Firedrake 0.13.0" in last_line and "Use Firedrake 20" in last_line


def test_a_firedrake_that_is_not_tested(monkeypatch):
    monkeypatch.setattr(_support.metadata, "version", lambda _: "2031.4.0")
    with pytest.warns(MPSWarning, match="not been tested with Firedrake 2031.4.0"):
        _support.check_firedrake()


def test_the_tested_release_is_the_one_that_is_installed_for_the_tests():
    pinned = subprocess.check_output(
        [ROOT / "scripts" / "install-firedrake", "--version"], text=True
    )
    assert pinned.startswith(f"{_support.TESTED}.")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_vertex_that_is_not_finite(value):
    mesh = unit_mesh(4)
    points = mesh.coordinates.dat.data
    points[(points == 1).all(axis=1), 1] = value
    with pytest.raises(MPSError, match=rf"vertex at \(1, {value}\)"):
        ConvectionDiffusionProblem(unknown(mesh))


@pytest.fixture
def recording():
    with pyadjoint.set_working_tape():
        yield pyadjoint.continue_annotation
        pyadjoint.pause_annotation()


@pytest.mark.parallel([1, 2])
def test_nothing_changes_u_unseen_while_pyadjoint_records(recording):
    u = unknown(unit_mesh(4, 1))
    problem = ConvectionDiffusionProblem(u, source=-u, initial=1)
    stepper, limiter = MPSStepper(problem), ScalingLimiter(u.function_space(), (0, 1))
    recording()
    for call in (
        lambda: MPSStepper(problem),
        lambda: stepper.run(1.0),
        stepper.advance,
        stepper.run_to_steady_state,
        lambda: limiter.apply(u),
        lambda: transfer(unknown(unit_mesh(2, 1)), u),
    ):
        with pytest.raises(MPSError, match="pyadjoint is recording.*stop_annotating"):
            call()
        assert stepper.t == 0 and (u.dat.data_ro == 1).all()
    with pyadjoint.stop_annotating():
        stepper.run(1.0)
    np.testing.assert_allclose(u.dat.data_ro, np.exp(-1), rtol=1e-6)
