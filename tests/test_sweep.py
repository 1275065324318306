"""Many steppers in a loop, as a parameter sweep makes them."""

import gc
import resource
import sys
import weakref
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from pyop2 import compilation
from run_cases import step_problem
from support import unknown
from tsfc import driver

from firedrake_mpsdg import ConvectionDiffusionProblem, Dirichlet, MPSStepper


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def sweep_member(mesh, value):
    """Each parameter is a plain number, as a user writes it."""
    u, (x,) = unknown(mesh), fd.SpatialCoordinate(mesh)
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=value * (1 + u**2),
        flux=u * value / 3,
        weight=1 + value * x,
        bcs=Dirichlet(value / 7, "on_boundary"),
        initial=fd.conditional(x < value / 2, 1.0, 0.0),
    )
    stepper = MPSStepper(problem, bounds=(0, 1 + value))
    stepper.run(3 * stepper.dt)
    return stepper.report.mass


def test_200_steppers_compile_once_and_do_not_pile_up(monkeypatch):
    mesh = fd.UnitIntervalMesh(200)
    values = np.linspace(0.31, 0.93, 200).tolist()
    masses, compiled = [sweep_member(mesh, values[0])], []
    # The first loads each new library, from the compiler or from the disk; the second is TSFC.
    for module, name in ((compilation, "make_so"), (driver, "compile_integral")):
        original = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, f=original, **k: compiled.append(f) or f(*a, **k)
        )
    sizes = []
    for count, value in enumerate(values[1:], 2):
        masses.append(sweep_member(mesh, value))
        if count in (50, 200):
            gc.collect()
            sizes.append((sys.getallocatedblocks(), resident_bytes()))
    assert compiled == [] and len(set(masses)) == 200
    blocks, resident = np.diff(sizes, axis=0)[0] / 150
    assert blocks < 10 and resident < 4800, (
        "each stepper leaves objects, or a state's bytes, behind"
    )
    u = unknown(mesh)
    MPSStepper(ConvectionDiffusionProblem(u, diffusivity=2 + fd.tanh(u) * fd.cos(u)))
    assert compiled, "the count misses a problem of a new structure"


@pytest.mark.parametrize("scheme", ["ssprk33", "implicit", "rkl2"])
@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_a_dropped_stepper_is_freed_without_the_garbage_collector(scheme, bounds):
    """The collector counts objects, not bytes, so it would let large states pile up."""
    problem = step_problem(fd.UnitIntervalMesh(12), walls=[1])
    gc.disable()
    try:
        stepper = MPSStepper(problem, bounds=bounds, scheme=scheme)
        stepper.run(0.01, on_step=lambda stepper: None)
        evolution, system = stepper._evolution, stepper._evolution.species[0].system
        parts = [stepper, evolution, evolution.scheme, evolution.controller, system, problem]
        parts += [system.operator, system.limiter, system.mass, system.space]
        alive = [weakref.ref(part) for part in parts]
        del stepper, evolution, system, problem, parts
        assert [type(part()).__name__ for part in alive if part() is not None] == []
    finally:
        gc.enable()
