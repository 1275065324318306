import signal

import firedrake as fd
import numpy as np
import pytest
from run_cases import line_stepper, python, shared, step_problem
from support import extremes, unknown

from firedrake_mpsdg import Checkpoint, ConvectionDiffusionProblem, MPSError, MPSStepper
from firedrake_mpsdg.stepping.evolution import Evolution

LAST_RANK = fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0, 0.35]),
        ({"every": 0.1}, [0, 0.1, 0.2, 0.3, 0.35]),
        ({"every": 0.05}, [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35]),
        ({"every": 7}, [0, 0.35]),
        ({"times": [0.2, 1e-7, -1, 0.2, 9]}, [1e-7, 0.2]),
        ({"times": np.array([0, 7 * 0.05])}, [0, 0.35]),
        ({"times": []}, []),
    ],
)
def test_steps_land_on_the_output_times(options, expected):
    _, stepper = line_stepper()
    seen = []
    stepper.run(0.35, on_output=lambda s: seen.append((s.t, s.report.t)), **options)
    assert seen == [(t, t) for t in expected]
    assert stepper.t == 0.35


def test_a_run_in_pieces_serves_each_time_once():
    _, stepper = line_stepper()
    seen = []
    for end in (0.2, 0.2, 0.4):
        stepper.run(end, every=0.1, on_output=lambda s: seen.append(s.t))
    assert seen == [0, 0.1, 0.2, 0.3, 0.4]


@pytest.mark.parallel([1, 2])
def test_callbacks_see_each_step_and_their_assignments_count():
    u, rate = unknown(fd.UnitIntervalMesh(6)), fd.Constant(1.0)
    stepper = MPSStepper(ConvectionDiffusionProblem(u, source=rate), dt=0.125)
    seen = []

    def change(stepper):
        rate.assign(-2)
        u.assign(u + 10)

    stepper.run(1, times=[0.5], on_output=change, on_step=lambda s: seen.append(extremes(u)[1]))
    assert seen == pytest.approx([0.125, 0.25, 0.375, 0.5, 10.25, 10, 9.75, 9.5], rel=1e-14)
    assert stepper.report.budget.assigned == pytest.approx(10, rel=1e-14)


def test_an_assignment_at_the_last_time_is_kept():
    problem, stepper = line_stepper()
    stepper.run(0.1, times=[0.1], on_output=lambda s: problem.u.assign(0.25))
    assert extremes(problem.u) == pytest.approx((0.25, 0.25))
    assert stepper.report.mass == pytest.approx(0.25)


def test_a_plain_run_passes_over_u_only_at_its_ends(monkeypatch):
    _, stepper = line_stepper(dt=1e-4)
    calls = []
    for name in ("absorb", "publish"):
        method = getattr(Evolution, name)
        monkeypatch.setattr(Evolution, name, lambda e, m=method, n=name: calls.append(n) or m(e))
    stepper.run(0.1)
    assert calls == ["absorb", "publish"]


@pytest.mark.parallel([1, 2])
def test_one_rank_can_end_the_run():
    _, stepper = line_stepper()

    def enough(stepper):
        if stepper.report.steps == 3 and LAST_RANK:
            raise StopIteration

    stepper.run(1, on_step=enough)
    assert stepper.report.steps == 3


def test_a_failing_callback_leaves_its_step():
    _, stepper = line_stepper()
    with pytest.raises(ZeroDivisionError):
        stepper.run(1, times=[0.25], on_output=lambda s: 1 / 0)
    assert stepper.t == stepper.report.t == 0.25
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def signal_within_a_step(monkeypatch, stepper, number, count):
    """Make the last rank get a signal between the stages of the sixth step."""
    operator, calls = stepper._evolution.species[0].system.operator, []
    stage = operator.stage

    def interrupted(*args, **keywords):
        calls.append(stepper._evolution.steps)
        if calls.count(5) == 2 and calls[-1] == 5 and LAST_RANK:
            for _ in range(count):
                signal.raise_signal(number)
        stage(*args, **keywords)

    monkeypatch.setattr(operator, "stage", interrupted)


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    """A shell's background jobs start with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("presses", "steps"),
    [(1, 6), pytest.param(1, 6, marks=pytest.mark.parallel(2)), (2, 5)],
)
def test_ctrl_c_leaves_a_whole_step_to_go_on_from(monkeypatch, presses, steps):
    mesh = fd.UnitIntervalMesh(12)  # one for both, since equal meshes may be partitioned apart
    whole, problem = step_problem(mesh), step_problem(mesh)
    unbroken, stepper = (MPSStepper(each, bounds=(0, 1)) for each in (whole, problem))
    signal_within_a_step(monkeypatch, stepper, signal.SIGINT, presses)
    with pytest.raises(KeyboardInterrupt):
        stepper.run(0.1)
    for _ in range(steps):
        unbroken.advance()
    assert (stepper.t, stepper.report.steps) == (unbroken.t, steps)
    assert np.array_equal(problem.u.dat.data_ro, whole.u.dat.data_ro)
    stepper.run(0.1)
    unbroken.run(0.1)
    assert np.array_equal(problem.u.dat.data_ro, whole.u.dat.data_ro)


@pytest.mark.parallel([1, 2])
def test_sigterm_saves_a_checkpoint_first(monkeypatch, tmp_path):
    _, stepper = line_stepper()
    path = shared(tmp_path) / "run.h5"
    signal_within_a_step(monkeypatch, stepper, signal.SIGTERM, 1)
    with pytest.raises(SystemExit, match="143"):
        stepper.run(0.1, checkpoint=path)
    assert 0 < Checkpoint(path).t == stepper.t < 0.1
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t_end": -1}, "before t"),
        ({"times": 0.1}, "use every="),
        ({"times": [float("nan")]}, "output time is nan"),
        ({"every": 0}, "positive"),
        ({"every": 1e-20}, "lost in t"),
        ({"every": 0.1, "times": [0.1]}, "Give one of them"),
        ({"on_step": 3}, "not callable"),
        ({"callback": print}, "on_output"),
        ({"vtk": "u.vtu"}, r"\.pvd"),
        ({"vtk": True}, "path of a file"),
        ({"checkpoint": "."}, "cannot be written"),
        ({"checkpoint": "file/run.h5"}, "Check the path"),
        ({"fields": [1.0]}, "named Function"),
    ],
)
def test_bad_arguments_are_refused_before_a_step(options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    _, stepper = line_stepper()
    with pytest.raises(MPSError, match=words):
        stepper.run(**{"t_end": 1} | options)
    assert stepper.report.steps == 0


def test_output_times_count_from_the_start_time():
    stepper = MPSStepper(step_problem(fd.UnitIntervalMesh(12), t=fd.Constant(-0.15)))
    seen = []
    stepper.run(0.1, every=0.05, on_output=lambda s: seen.append(s.t))
    assert seen == [-0.15, -0.1, -0.05, 0, 0.05, 0.1]


def test_log_view_counts_steps_and_stages(tmp_path):
    script = "from run_cases import *; line_stepper(dt=1e-3)[1].run(0.02)"
    (tmp_path / "script.py").write_text(script)
    lines = python("script.py", "-log_view", folder=tmp_path).stdout.splitlines()
    counts = {line.split()[0]: int(line.split()[1]) for line in lines if line.startswith("MPS")}
    assert (counts["MPSRun"], counts["MPSStep"]) == (1, 20)
    assert counts["MPSStage"] >= 60 and counts["MPSLimit"] > 0
