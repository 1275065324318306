import firedrake as fd
import numpy as np
import pytest
from run_cases import line_stepper, shared
from support import unknown

from firedrake_mpsdg import ConvectionDiffusionProblem, MPSError, MPSStepper


@pytest.mark.parallel([1, 2])
def test_the_history_follows_a_decaying_mode(tmp_path):
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    initial = 2 + fd.cos(fd.pi * x)
    problem = ConvectionDiffusionProblem(unknown(mesh), diffusivity=1, source=3, initial=initial)
    stepper = MPSStepper(problem)
    stepper.run(0.1, times=[0.0123])
    history = stepper.history
    assert (history.t[0], history.t[-1]) == (0, 0.1) and 0.0123 in history.t
    assert (np.diff(history.t) > 0).all()
    mean, amplitude = 2 + 3 * history.t, np.exp(-(np.pi**2) * history.t)
    assert history.mass == pytest.approx(mean, rel=1e-12)
    assert history.minimum == pytest.approx(mean - amplitude, abs=1e-4)
    assert history.maximum == pytest.approx(mean + amplitude, abs=1e-4)
    assert abs(history.imbalance).max() < 1e-12
    history.to_csv(path := shared(tmp_path) / "new" / "history.csv")
    table = np.genfromtxt(path, delimiter=",", names=True)
    assert {"t", "dt", "mass", "limited_cells"} < set(table.dtype.names)
    for name in table.dtype.names:
        assert np.array_equal(table[name], getattr(history, name))


def test_rows_thin_out_unless_a_stride_is_given():
    _, thinned = line_stepper(dt=1e-5)
    thinned.run(0.1)
    steps = thinned.history.steps
    assert list(steps[:33]) == list(range(33)) and steps[-1] == 10_000
    assert np.diff(steps).max() == 64 and len(steps) < 250
    _, regular = line_stepper(dt=1e-3, record_every=40)
    regular.run(0.1)
    assert list(regular.history.steps) == [0, 40, 80, 100]


def test_single_steps_are_recorded_too():
    _, stepper = line_stepper(record_every=1)
    reports = [stepper.report]
    for _ in range(50):
        stepper.advance()
        reports.append(stepper.report)
    assert list(stepper.history.limited_cells) == [report.limited_cells for report in reports]
    assert reports[-1].limited_cells > 0


@pytest.mark.parametrize("stride", [0, 0.5, "all"])
def test_a_bad_stride_is_refused(stride):
    with pytest.raises(MPSError, match="whole number of steps"):
        line_stepper(record_every=stride)
