"""Files that a release wrote open whole, and their runs go on."""

import json
from pathlib import Path

import firedrake as fd
import h5py
import pytest
from released_runs import RUNS, SAVED_AT
from support import l2_error

from firedrake_mpsdg import Checkpoint, FokkerPlanckProblem, MPSStepper

FORMAT_1 = Path(__file__).parent / "released" / "format_1"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", RUNS)
def test_a_run_of_format_1_goes_on(name):
    _, make_problem, options = RUNS[name]
    with h5py.File(path := FORMAT_1 / f"{name}.h5", "r", locking=False) as file:
        written = json.loads(file["firedrake_mpsdg/record"][:].tobytes())["memory"]
    saved, run = Checkpoint(path), written["evolution"]
    assert l2_error(saved.field("x"), fd.SpatialCoordinate(saved.mesh)[0]) < 1e-13
    problem, exact = make_problem(saved.mesh, fd.Constant(0.0))
    stepper = MPSStepper(problem, restart=saved, **options)

    report, budget = stepper.report, stepper.report.budget
    assert (report.t, report.steps) == (SAVED_AT, run["steps"])
    assert [report.limited_cells, report.repaired_cells] == run["totals"][:2]
    assert report.why_not_proven == run["why_not_proven"]
    assert stepper.dt == pytest.approx(run["integrator"]["dt"], rel=1e-12)
    found = [budget.initial, budget.now, budget.sources, *budget.boundaries.values()]
    wanted = [run["initial_mass"], run["mass"], run["sources"], *run["walls"].values()]
    assert found == pytest.approx(wanted, rel=1e-12)
    assert list(stepper.history.t) == written["history"]["columns"]["t"]

    stepper.run(3 * SAVED_AT)
    solution = problem.rho if isinstance(problem, FokkerPlanckProblem) else problem.u
    assert l2_error(solution, exact) < 2e-4
    assert abs(stepper.report.budget.imbalance) < 1e-12 * stepper.report.mass
