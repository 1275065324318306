"""Values in, values out: an attempt changes nothing that it starts from."""

import firedrake as fd
import numpy as np
import pytest
from run_cases import step_problem

from firedrake_mpsdg import MPSError, MPSStepper
from firedrake_mpsdg.semidiscrete.failures import Rejected

SCHEMES = ["ssprk33", "ssprk104", "rkl2", "implicit"]


def heated(**options):
    problem = step_problem(fd.UnitIntervalMesh(12), walls=[1])
    return problem.u, MPSStepper(problem, **options)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_state_that_is_held_never_changes(scheme):
    _, stepper = heated(scheme=scheme)
    held = []
    for _ in range(6):
        stepper.advance()
        state = stepper._evolution.state
        held.append((state, state.values.owned.copy()))
    assert all(np.array_equal(state.values.owned, values) for state, values in held)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_states_that_are_dropped_are_reused(scheme):
    _, stepper = heated(scheme=scheme)
    addresses = set()
    stepper.run(0.5, on_step=lambda s: addresses.add(s._evolution.state[0].values.address))
    assert stepper.report.steps > 10 and len(addresses) <= 4


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_attempt_that_is_dropped_leaves_no_trace(scheme, monkeypatch):
    (u, stepper), (wanted, plain) = heated(scheme=scheme), heated(scheme=scheme)
    family = stepper._evolution.scheme
    attempt = family.attempt

    def twice(ready, state, step):
        ready.bounded(attempt(ready, state, step))
        return attempt(ready, state, step)

    monkeypatch.setattr(family, "attempt", twice)
    for each in (stepper, plain):
        for _ in range(5):
            each.advance()
    # A second solve may start from another Jacobian.
    tolerance = 1e-5 if scheme == "implicit" else 1e-14
    assert u.dat.data_ro == pytest.approx(wanted.dat.data_ro, abs=tolerance)
    assert stepper.report.limited_cells == plain.report.limited_cells > 0
    assert abs(stepper.report.budget.imbalance) < 1e-14


def test_a_step_that_fails_after_some_pieces_is_lost_as_a_whole(monkeypatch):
    u, stepper = heated(scheme="rkl2", dt=0.01)
    stepper.advance()
    good, report = u.dat.data_ro.copy(), stepper.report
    family = stepper._evolution.scheme
    attempt = family.attempt

    def only_the_first_half(ready, state, step):
        if step.end > 0.0151:
            raise Rejected("it is too late")
        return attempt(ready, state, step)

    monkeypatch.setattr(family, "attempt", only_the_first_half)
    with pytest.raises(MPSError, match="t = 0.015.* too late"):
        stepper.advance()
    assert np.array_equal(u.dat.data_ro, good) and stepper.report == report
