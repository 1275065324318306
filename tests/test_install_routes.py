"""Which route `install-firedrake` takes. Stand-ins replace the programs that would install."""

import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the script is for Linux")

TOOLS = ("bash", "cat", "cp", "flock", "mkdir", "realpath", "rm", "sed", "tail", "touch")
CONDA = """
mkdir -p conda/bin conda/share/openmpi
for name in mpicc mpic++; do echo compiler=long-cc >conda/share/openmpi/$name-wrapper-data.txt; done
"""
WITH_CONDA = {"micromamba": CONDA, "pip": "", "mpiexec": ""}
#: The source route gets as far as its first stage.
WITH_APT = {"apt-get": "exit 1", "dpkg-query": "printf installed", "python3": "exit 1"}


@pytest.fixture
def install(tmp_path):
    """Runs the script with these stand-ins; returns the process and the calls that they got."""

    def run(programs, **environment):
        folder, calls = tmp_path / "bin", tmp_path / "calls"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        calls.write_text("")
        for name in TOOLS:
            (folder / name).symlink_to(shutil.which(name))
        for name, body in programs.items():
            (folder / name).write_text(f'#!/bin/sh\necho "{name} $*" >>"{calls}"\n{body}\n')
            (folder / name).chmod(0o755)
        done = subprocess.run(
            [ROOT / "scripts" / "install-firedrake", tmp_path / "prefix"],
            env={"PATH": str(folder)} | environment,
            capture_output=True,
            text=True,
        )
        return done, calls.read_text()

    return run


@pytest.mark.parametrize("program", ["micromamba", "mamba", "conda"])
def test_conda_comes_first_and_its_installation_is_reused(install, tmp_path, program):
    programs = WITH_APT | {program: CONDA, "pip": "", "mpiexec": ""}
    done, calls = install(programs)
    assert done.returncode == 0, done.stderr
    assert calls.startswith(f"{program} create") and "dpkg-query" not in calls
    assert "--override-channels --channel conda-forge " in calls
    assert "conda/bin" in (tmp_path / "prefix" / "activate").read_text()
    wrapper = tmp_path / "prefix" / "conda" / "share" / "openmpi" / "mpicc-wrapper-data.txt"
    assert wrapper.read_text() == "compiler=gcc\n"
    done, calls = install(programs, MPSDG_PETSC="source")
    assert (done.returncode, calls) == (0, "")


@pytest.mark.parametrize("broken", WITH_CONDA)
def test_source_follows_if_conda_fails(install, tmp_path, broken):
    done, calls = install(WITH_APT | WITH_CONDA | {broken: "exit 1"})
    assert "built from source instead" in done.stderr and "python3 -m venv" in calls
    assert done.returncode and not (tmp_path / "prefix" / "activate").exists()


def test_a_named_route_is_the_only_one_and_goes_on_where_it_stopped(install):
    _, calls = install(WITH_APT | WITH_CONDA, MPSDG_PETSC="source")
    assert "python3 -m venv" in calls and "micromamba" not in calls
    done, calls = install(WITH_APT | WITH_CONDA | {"pip": "exit 1"}, MPSDG_PETSC="conda")
    assert done.returncode and "micromamba" in calls and "python3" not in calls
    done, calls = install(WITH_APT | WITH_CONDA)
    assert done.returncode == 0 and calls.startswith("pip install")


@pytest.mark.parametrize(
    ("programs", "route", "message"),
    [
        ({}, "", "needs micromamba, mamba or conda, or else Debian"),
        (WITH_APT, "conda", "there is no micromamba"),
        (WITH_CONDA, "source", "needs Debian or Ubuntu"),
        (WITH_CONDA, "pip", "Set it to conda or source"),
    ],
)
def test_a_route_that_cannot_work_is_refused(install, programs, route, message):
    done, calls = install(programs, MPSDG_PETSC=route)
    assert done.returncode and message in done.stderr and not calls
