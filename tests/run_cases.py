"""Small problems and subprocesses for the tests of runs, files and installation."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import firedrake as fd
from support import ROOT, unknown

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper


def step_problem(mesh, walls=(), t=None, **more):
    """A jump that spreads by a nonlinear diffusivity, so that the limiter has work to do."""
    u, x = unknown(mesh), fd.SpatialCoordinate(mesh)
    centre = fd.as_vector([0.41, 0.53, 0.47][: len(x)])
    keywords = {
        "diffusivity": 0.1 * (0.01 + u**2),
        "initial": fd.conditional(fd.inner(x - centre, x - centre) < 0.1, 1.0, 0.0),
        "bcs": [Dirichlet(0.5, wall) for wall in walls],
    }
    return ConvectionDiffusionProblem(u, t=t, **keywords | more)


def line_stepper(cells=12, **options):
    problem = step_problem(fd.UnitIntervalMesh(cells))
    return problem, MPSStepper(problem, **{"bounds": (0, 1)} | options)


def shared(folder):
    """Rank 0's temporary folder."""
    return Path(fd.COMM_WORLD.bcast(str(folder)))


def clean_environment(path=(ROOT, ROOT / "tests")):
    """This environment without what a started MPI leaves in it, which would confuse another."""
    left = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "IPATH_", "HFI_")
    kept = ("OMPI_ALLOW_", "OMPI_MCA_rmaps_")
    names = [name for name in os.environ if name.startswith(kept) or not name.startswith(left)]
    extra = {"PYTHONPATH": os.pathsep.join(map(str, path)), "MPLBACKEND": "Agg"}
    return {name: os.environ[name] for name in names} | extra


def python(*arguments, folder, ranks=1, check=True, **environment):
    """Run Python in `folder`, and return the finished process."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=folder,
        env=clean_environment(**environment),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def code_blocks(page, language="python"):
    """The fenced blocks of a Markdown page that are in `language`."""
    pattern = rf"^( *)```{language}\n(.*?)^\1```"
    found = re.findall(pattern, page.read_text(), flags=re.MULTILINE | re.DOTALL)
    return [textwrap.dedent(code) for _, code in found]
