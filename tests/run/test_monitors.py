import csv
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from run_cases import line_stepper, shared, step_problem
from support import in_space_order, unknown

from firedrake_mpsdg import (
    Checkpoint,
    ConvectionDiffusionProblem,
    FokkerPlanckProblem,
    MPSError,
    MPSStepper,
)


def decaying_mode(mesh=None, **options):
    """u = 2 + 3t + exp(−π²t) cos(πx)."""
    mesh = mesh or fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    u, t = unknown(mesh), fd.Constant(0.0)
    initial = 2 + fd.cos(fd.pi * x)
    problem = ConvectionDiffusionProblem(u, diffusivity=1, source=3, initial=initial, t=t)
    return u, t, MPSStepper(problem, **options)


def mode_at(x, t):
    return 2 + 3 * t + np.exp(-(np.pi**2) * t) * np.cos(np.pi * x)


@pytest.mark.parallel([1, 2])
def test_monitors_follow_a_decaying_mode_and_change_nothing():
    u, t, stepper = decaying_mode()
    scale = fd.Constant(1.0)
    monitors = {"well": 0.33, "timed": scale * t * u * fd.dx, "end": [1], "wall": u * fd.ds(2)}
    seen = []

    def look(stepper):
        seen.append((stepper.t, stepper.history["well"][-1]))
        scale.assign(2.0)

    monitors["none"] = 0 * u * fd.dx(u.function_space().mesh())
    stepper.run(0.02, times=[0.0123], on_output=look, monitors=monitors)
    history = stepper.history
    times = history.t
    assert list(history.steps) == list(range(stepper.report.steps + 1))
    assert history.keys()[-5:] == list(monitors) and "well" in history
    assert history.well is history["well"] is dict(history)["well"]
    assert history["well"] == pytest.approx(mode_at(0.33, times), abs=1e-4)
    assert history["end"] == pytest.approx(history["wall"], abs=1e-13)
    assert history["timed"] == pytest.approx((1 + (times > 0.0123)) * times * (2 + 3 * times))
    assert not history["none"].any()
    assert seen == [(0.0123, pytest.approx(mode_at(0.33, 0.0123), abs=1e-4))]
    plain_u, _, plain = decaying_mode()
    plain.run(0.02, times=[0.0123])
    assert np.array_equal(in_space_order(u), in_space_order(plain_u))
    with pytest.raises(KeyError, match="no column 'wel'"):
        history["wel"]


def test_rows_thin_out_from_where_a_monitor_begins():
    _, stepper = line_stepper(dt=1e-5)
    stepper.run(0.02)
    stepper.run(0.04, monitors={"a": 0.5})
    history = stepper.history
    steps = history.steps[np.isfinite(history["a"])]
    assert list(steps[:1025]) == list(range(2000, 3025))
    assert steps[-1] == 4000 and np.diff(steps).max() == 3


@pytest.mark.parallel([1, 2])
def test_monitors_come_and_go():
    u, _, stepper = decaying_mode(dt=1e-5, record_every=4)
    stepper.run(2e-5)
    stepper.run(6e-5, monitors={"a": 0.2})
    stepper.advance()
    u.assign(u + 1)
    assert stepper.history["a"][-1] == pytest.approx(mode_at(0.2, 7e-5), abs=1e-4)
    stepper.run(9e-5, monitors={"b": 0.7})
    stepper.run(11e-5)
    history = stepper.history
    assert list(history.steps) == [0, 2, 4, 6, 7, 8, 9, 11]
    a = np.where((history.steps >= 2) & (history.steps <= 7), mode_at(0.2, history.t), np.nan)
    b = np.where((history.steps >= 7) & (history.steps <= 9), mode_at(0.7, history.t), np.nan)
    assert history["a"] == pytest.approx(a, abs=1e-4, nan_ok=True)
    assert history["b"] == pytest.approx(b + 1, abs=1e-4, nan_ok=True)


def test_a_value_between_the_limiters_points_is_within_the_bounds():
    mesh = fd.UnitIntervalMesh(1)
    (x,) = fd.SpatialCoordinate(mesh)
    values = {}
    for limit in (True, False):
        # It is negative only within 0.01 of 0.05, where the limiter does not look.
        u = unknown(mesh).interpolate((x - 0.05) ** 2 - 1e-4)
        problem = ConvectionDiffusionProblem(u, diffusivity=1)
        stepper = MPSStepper(problem, bounds=(0, 1), limit=limit)
        stepper.run(0, monitors={"dip": 0.05})
        assert stepper.report.limited_cells == 0
        values[limit] = stepper.history["dip"][0]
    assert values == {True: 0, False: pytest.approx(-1e-4)}


def test_a_point_gives_the_density_of_a_fokker_planck_problem():
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    rho = unknown(mesh, variant="equispaced")
    stepper = MPSStepper(FokkerPlanckProblem(rho, 2 * x, initial=3 * fd.exp(-2 * x)))
    stepper.run(1e-3, monitors={"rho": 0.52, "total": rho * fd.dx})
    assert stepper.history["rho"] == pytest.approx(3 * np.exp(-1.04), rel=1e-4)
    assert stepper.history["total"] == pytest.approx(1.5 * (1 - np.exp(-2)), rel=1e-6)


#: Each name, and what stands for it in the CSV.
NAMES = {
    **{name: "'" + name for name in ("=1+1", "+a", "-flux", "@b", "\tc", "\rd", " =e", "'=1+1")},
    **{name: "'" + name for name in ("0.5", "1/2", "1e5")},
    **{name: name for name in ('a,"b"', "two\nlines", "c\rd", "Brunnen ü", r"$\x^^$", "_low")},
    **{name: name for name in ("checksum", "plot", "_columns", "a/b", "2nd")},
}


@pytest.mark.parallel([1, 2])
def test_any_name_is_saved_written_and_drawn(tmp_path):
    folder = shared(tmp_path)
    monitors = dict(zip(NAMES, np.linspace(0, 1, len(NAMES)), strict=True))
    *_, stepper = decaying_mode(dt=1e-5)
    stepper.run(3e-5, monitors=monitors, checkpoint=folder / "run.h5")
    saved = Checkpoint(folder / "run.h5")
    history = decaying_mode(saved.mesh, restart=saved)[-1].history
    history.to_csv(folder / "history.csv")
    assert (folder / "history.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(folder / "history.csv", encoding="utf-8-sig", newline="") as file:
        heading, *rows = csv.reader(file)
    assert heading[9:] == list(NAMES.values())
    table = np.array(rows, dtype=float)
    assert table[:, 9:] == pytest.approx(mode_at(np.r_[*monitors.values()], table[:, :1]), abs=1e-4)
    panels = history.plot(folder / "history.svg").axes[3:]
    assert {r"$\x^^$", "_low", "Brunnen ü"} < {axes.get_title() for axes in panels}
    for axes, name in zip(panels, NAMES, strict=True):
        assert np.array_equal(axes.lines[0].get_ydata(), stepper.history[name])


def test_a_restart_continues_the_columns(tmp_path):
    path = tmp_path / "run.h5"

    def run(t_end, saved=None, **more):
        problem = step_problem(saved.mesh if saved else fd.UnitIntervalMesh(12))
        stepper = MPSStepper(problem, dt=1e-5, restart=saved)
        monitors = {"front": 0.75, "energy": problem.u**2 * fd.dx}
        stepper.run(t_end, every=0.011, monitors=monitors, **more)
        return stepper.history

    run(0.011, checkpoint=path)
    resumed, unbroken = run(0.012, Checkpoint(path)), run(0.012)
    assert len(unbroken) < unbroken.steps[-1]
    for name in ("steps", "front", "energy"):
        assert resumed[name] == pytest.approx(unbroken[name], abs=1e-11)


def test_monitors_join_a_checkpoint_that_has_none():
    saved = Checkpoint(Path(__file__).with_name("format_1.h5"))
    u = fd.Function(saved.u.function_space())
    stepper = MPSStepper(ConvectionDiffusionProblem(u, diffusivity=1), restart=saved)
    stepper.run(saved.t + 1e-5, monitors={"total": u * fd.dx})
    history = stepper.history
    expected = np.where(history.t < saved.t, np.nan, history.mass)
    assert np.isnan(expected[0]) and history["total"] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parallel([1, 2])
def test_bad_monitors_are_refused_before_any_step():
    problem, stepper = line_stepper()
    u = problem.u
    mesh = u.function_space().mesh()
    other = unknown(fd.UnitIntervalMesh(5))
    cases = [
        ([0.5], "give a dictionary"),
        ({3: 0.5}, "not text"),
        ({"\udc80": 0.5}, "not text"),
        ({"": 0.5}, "name is empty"),
        ({"mass": 0.5}, "already has a column 'mass'"),
        ({"a": 1.001}, r"'a' is at \(1.001\), outside the mesh. The mesh reaches \(1\)"),
        ({"a": -7}, r"outside the mesh. .* from \(0\) to \(1\)"),
        ({"a": (0.5, 0.5)}, "of dimension 2"),
        ({"a": np.nan}, "finite number"),
        ({"a": [[0.5]]}, "real number"),
        ({"a": "0.5"}, "is a str"),
        ({"a": u}, "no measure"),
        ({"a": fd.TestFunction(u.function_space()) * fd.dx}, "with arguments"),
        ({"a": other * fd.dx}, "another mesh"),
        ({"a": other * fd.dx(mesh)}, "another mesh"),
        ({"a": u * fd.dS}, "'a' cannot be assembled: .*restricted"),
    ]
    if mesh.comm.size > 1:
        cases += [
            ({"a": mesh.comm.rank / 2}, "differ between the ranks"),
            ({"a": [0.5] * (1 + mesh.comm.rank)}, "of dimension 2"),
        ]
    for monitors, message in cases:
        with pytest.raises(MPSError, match=message):
            stepper.run(0.1, monitors=monitors)
    assert stepper.report.steps == 0 and "a" not in stepper.history
