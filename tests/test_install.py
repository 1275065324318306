"""The package as a user gets it. Nothing here changes the Python environment or needs a network."""

import configparser
import re
import shutil
import subprocess

import pytest
import yaml
from run_cases import code_blocks, python
from support import ROOT

PIP = ("-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
CHECKS = """
import sys
import firedrake_mpsdg
assert firedrake_mpsdg.__file__.startswith(sys.argv[1])
report = stepper.report
assert report.backend == "tuned" and report.steps > 0 and report.limited_cells > 0
assert 0 <= report.minimum < report.maximum <= 1 and abs(report.budget.imbalance) < 1e-12
"""


def wheel(folder):
    """Built from just the files that the Dockerfile copies."""
    source = folder / "source"
    source.mkdir()
    for line in re.findall(r"^COPY (.+) \S+$", DOCKERFILE, flags=re.MULTILINE):
        for name in line.split():
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    python(*PIP, "wheel", *OFFLINE, source, folder=folder, path=())
    (built,) = folder.glob("*.whl")
    return built


def git_url(_):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.resolve().as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_readme_example_runs_from_an_installed_copy(source, tmp_path):
    site = tmp_path / "site"
    python(*PIP, "install", *OFFLINE, "--target", site, source(tmp_path), folder=tmp_path, path=())
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"firedrake_mpsdg"}
    assert list(site.glob("*.dist-info/**/LICENSE"))
    (tmp_path / "example.py").write_text(code_blocks(ROOT / "README.md")[0] + CHECKS)
    python("example.py", site, folder=tmp_path, path=[site])


def test_without_firedrake_the_import_says_how_to_get_it(tmp_path):
    done = python("-S", "-c", "import firedrake_mpsdg", folder=tmp_path, check=False)
    assert done.returncode and "firedrakeproject.org/install" in done.stderr


def test_the_import_needs_no_plotting_and_leaves_irksome_importable(tmp_path):
    script = (
        "import sys; sys.modules['matplotlib'] = sys.modules['vtkmodules'] = None;"
        "import firedrake_mpsdg, irksome"
    )
    done = python("-c", script, folder=tmp_path, check=False)
    assert done.returncode == 0, done.stderr


def test_versions_agree():
    pinned = subprocess.check_output(
        [ROOT / "scripts" / "install-firedrake", "--version"], text=True
    )
    assert f"FROM firedrakeproject/firedrake-vanilla-default:{pinned}" in DOCKERFILE
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert all(citation[key] == config["metadata"][key] for key in ("version", "license"))


def test_irksome_may_be_imported_before_firedrake(tmp_path):
    """It adds a type to UFL. The mass of u = x stays 1/2."""
    script = """
import irksome
import firedrake as fd
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSStepper
mesh = fd.UnitIntervalMesh(4)
u = fd.Function(fd.FunctionSpace(mesh, "DG", 2))
(x,) = fd.SpatialCoordinate(mesh)
stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=1 + u**2, initial=x))
stepper.advance()
print("mass", round(stepper.report.mass, 12))
"""
    assert "mass 0.5\n" in python("-c", script, folder=tmp_path).stdout
