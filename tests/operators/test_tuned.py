"""The tuned path against Firedrake's `assemble` of the same form, on random states."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from backends import assert_same, operators
from support import public_mesh, unknown

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import (
    ConvectionDiffusionProblem,
    Dirichlet,
    MPSStepper,
    Neumann,
    Outflow,
    Robin,
)
from firedrake_mpsdg.operators.tuned import operator as tuned
from firedrake_mpsdg.operators.tuned.kernel import Kernel
from firedrake_mpsdg.operators.tuned.schedule import KIND
from firedrake_mpsdg.pointwise import translate
from firedrake_mpsdg.pointwise.dependencies import Changes
from firedrake_mpsdg.problem.limits import Limits


def tensor(dim):
    return fd.Constant(np.eye(dim) + np.ones((dim, dim)))


def nonlinear(mesh, walls="on_boundary"):
    u, x = unknown(mesh), fd.SpatialCoordinate(mesh)
    bcs = [Dirichlet(x[0] ** 2, walls)] if walls else []
    return ConvectionDiffusionProblem(
        u, diffusivity=(1 + u**2) * tensor(len(x)), flux=u**2 * x, weight=2 + x[0] ** 2, bcs=bcs
    )


def curved():
    flat = distorted(5)
    x, y = fd.SpatialCoordinate(flat)
    bent = fd.as_vector([x + 0.1 * fd.sin(3 * y), y + 0.2 * x**2])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "Q", 2)).interpolate(bent))


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    "make",
    [
        lambda: nonlinear(distorted(37, 1)),
        lambda: nonlinear(unit_mesh(5)),
        # Large enough for the workspace's ring to wrap several times.
        lambda: nonlinear(distorted(70)),
        lambda: nonlinear(public_mesh("no_flux_11")),
        lambda: nonlinear(curved()),
        lambda: nonlinear(fd.PeriodicUnitSquareMesh(41, 43, quadrilateral=True), None),
        lambda: nonlinear(fd.ExtrudedMesh(distorted(6, 1), 11), ("top", 1)),
        lambda: nonlinear(distorted(5, 3), "bottom"),
        lambda: nonlinear(public_mesh("cube_hex")),
    ],
    ids=[
        "interval",
        "uniform",
        "distorted",
        "gmsh",
        "curved",
        "periodic",
        "extruded-2d",
        "extruded-3d",
        "hexahedra",
    ],
)
def test_every_kind_of_mesh(make):
    assert_same(*operators(make()))


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    ("mesh", "source"),
    [
        (lambda: distorted(137, 1), 0),
        (lambda: distorted(70), 0),
        (lambda: public_mesh("no_flux_11"), 0),
        (lambda: distorted(137, 1), 1),
    ],
    ids=["interval", "distorted", "gmsh", "source"],
)
def test_regions_at_zero_are_skipped_with_the_same_result(mesh, source):
    """The regions move from stage to stage, and a wall feeds cells that are still at zero."""
    u = unknown(mesh())
    problem = ConvectionDiffusionProblem(
        u, diffusivity=u, source=source, bcs=[Dirichlet(0.5, "on_boundary")]
    )
    fast, reference = operators(problem)
    assert sorted(kernel.vanishes for kernel in fast.kernels) == [False, not source, True]
    cells, random = fast.cells, np.random.default_rng(fast.cells.comm.rank)
    y, x, got, wanted = (fast.new_state() for _ in range(4))
    for screen in (Limits(0, 0.5), Limits(0.1, 0.5), Limits(-1, 0), Limits(0, 0.5)):
        for state in (y, x, got):
            stretches = random.random(cells.count // 13 + 1).repeat(13)[: cells.count] < 0.2
            nodes = random.random(state.owned.shape)
            state.owned[:] = stretches[:, None] * nodes + (nodes < 0.002) * 0.7
        for operator, out in ((fast, got), (reference, wanted)):
            operator.stage(out, y, 0.0, 1e-6, [(0.25, x)], screen=screen)
        size = cells.max(abs(wanted.owned))
        assert cells.max(abs(got.owned - wanted.owned)) < 1e-12 * size
        np.testing.assert_allclose(fast.extent, reference.extent, atol=1e-12 * size)
        np.testing.assert_allclose(*(cells.sum(op.inflows.copy()) for op in (fast, reference)))
        low, high = cells.element.hull(got.owned)
        outside = set(np.flatnonzero((low < screen.low - 1e-14) | (high > screen.high + 1e-14)))
        assert outside <= set(fast.suspects[: fast.suspect_count])


@pytest.mark.parallel([1, 3])
def test_a_rank_may_have_no_cells():
    assert_same(*operators(nonlinear(fd.UnitIntervalMesh(2))))


@pytest.mark.parallel([1, 2])
def test_fields_walls_and_updates():
    mesh = distorted(9)
    u, (x, y), t, k = unknown(mesh), fd.SpatialCoordinate(mesh), fd.Constant(0.0), fd.Constant(2.0)
    rock = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(1 + 100 * x * y)
    mixed = fd.Function(fd.FunctionSpace(mesh, "RTCF", 1) * fd.FunctionSpace(mesh, "Q", 1))
    mixed.sub(0).interpolate(fd.as_vector([y - 0.3, x]))
    mixed.sub(1).interpolate(1 + x * y)
    velocity, pressure = fd.split(mixed)
    problem = ConvectionDiffusionProblem(
        u,
        diffusivity=k * rock * tensor(2),
        flux=u * (velocity + fd.grad(pressure)),
        source=pressure * fd.CellVolume(mesh) * t,
        weight=rock,
        bcs=[
            Dirichlet(fd.sin(t + y), 1),
            Outflow(2),
            Neumann(k * t * fd.FacetNormal(mesh)[1], 3),
            Robin(1 + u**3, x, 4),
        ],
        t=t,
    )
    fast, reference = operators(problem)
    assert_same(fast, reference)
    k.assign(0.5)
    rock.interpolate(2 + y)
    mixed.sub(0).interpolate(fd.as_vector([x**2, -y]))
    fast.mass.refresh()
    fast.refresh(Changes([k, rock, mixed]))
    assert_same(fast, reference)


def test_every_function_of_ufl():
    mesh = distorted(11, 1)
    u, (x,), t = unknown(mesh), fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    functions = [
        "sqrt",
        "exp",
        "ln",
        "erf",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "sign",
    ]
    parts = [getattr(fd, name)(w) for name in functions for w in (u, 0.1 + x / 2)]
    parts += [fd.atan2(u, x + t), u**1.2, u**-2, u**2.5, 2**u, abs(u - x), x / u]
    parts += [fd.bessel_J(1, u), fd.bessel_Y(0, u), fd.max_value(u, x), fd.min_value(u, t)]
    tests = [u < x, u <= t, u > t, u >= x, fd.eq(u, 0.1), fd.ne(u, 0.9), fd.Not(u < 0.5)]
    tests += [fd.And(u > 0.2, x < 0.77), fd.Or(u > 0.7, x < t)]
    parts += [fd.conditional(test, u, -x) for test in tests]
    source = sum((k + 1) * part for k, part in enumerate(parts))
    assert_same(*operators(ConvectionDiffusionProblem(u, source=source, t=t)))


@pytest.mark.parallel([2, 3])
def test_every_rank_asks_for_its_ghosts_last():
    """No cell integral (kernel 0) is left, or it would wait through its neighbour's sweep."""
    fast, _ = operators(nonlinear(distorted(70)))
    later = fast._schedule.table[fast._schedule.independent :, KIND]
    assert not fast.cells.any(len(later) == 0) and not fast.cells.any(later == 0)


@pytest.mark.parametrize("gather", [True, False])
@pytest.mark.parametrize("mesh", [curved, lambda: distorted(3, 3)], ids=["curved", "extruded"])
def test_both_ways_to_translate(mesh, gather, monkeypatch):
    monkeypatch.setattr(tuned, "cheapest_kernel", lambda *given: Kernel(*given, gather=gather))
    assert_same(*operators(nonlinear(mesh())))


def test_four_lanes(monkeypatch):
    """What a processor without AVX-512 runs."""
    source = tuned.c_source
    monkeypatch.setattr(tuned, "c_source", lambda *given: "#define NARROW\n" + source(*given))
    fast, reference = operators(nonlinear(distorted(70)))
    assert fast.lanes == 4
    assert_same(fast, reference)


def test_equal_cells_share_their_data():
    fast, _ = operators(ConvectionDiffusionProblem(unknown(unit_mesh(60)), diffusivity=tensor(2)))
    fast.stage(fast.new_state(), fast.new_state(), 0.0, 1.0)
    batches = 4 * 60**2 / fast.lanes
    assert sum(len(pool) for pool, _ in fast.data) < batches / 20


def test_a_form_that_the_tuned_path_cannot_take_falls_back(monkeypatch):
    """No UFL function that Firedrake can assemble is missing, so one is taken away."""
    monkeypatch.delitem(translate._FUNCTIONS, ufl.classes.Cos)
    u, t = unknown(unit_mesh(4, 1)), fd.Constant(0.0)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, source=fd.cos(t), t=t), dt=0.02)
    stepper.run(0.2)
    assert stepper.report.backend == "ufl"
    np.testing.assert_allclose(u.dat.data_ro, np.sin(0.2), rtol=1e-9)
