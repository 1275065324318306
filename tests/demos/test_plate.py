import numpy as np
import pytest
from support import mass

from demos import plate
from demos.figures import save
from firedrake_mpsdg import MPSStepper


def test_the_limiter_keeps_the_plate_within_its_bounds(tmp_path):
    steppers = plate.run(size=0.08, t_end=0.005, folder=tmp_path)
    limited, bare = steppers["limited"], steppers["bare"]
    assert limited.report.backend == "tuned"
    assert limited.history.minimum.min() >= 0 and limited.history.maximum.max() <= 1
    assert bare.report.minimum < -0.01
    # Mending the range must not change how much heat comes in.
    assert limited.report.mass == pytest.approx(bare.report.mass, rel=0.05)
    for stepper in steppers.values():
        inflows = stepper.report.budget.boundaries
        assert inflows[plate.PIPE] > 0 and np.all(np.diff(stepper.history.t) > 0)
        assert abs(stepper.history.imbalance).max() < 1e-12 * inflows[plate.PIPE]
    assert (tmp_path / "plate.pvd").read_text().count("<DataSet") == 11
    assert save(plate.draw(steppers), "plate", tmp_path).stat().st_size > 10_000


def test_the_pipe_passes_as_much_heat_as_without_the_limiter(tmp_path):
    """The pipe is held on a bound, and its layer across the fibres is far thinner than a cell."""
    mesh, heats = plate.plate_mesh(0.04, tmp_path), []
    for limit in (True, False):
        problem = plate.heat_problem(mesh, growth=0)
        MPSStepper(problem, bounds=(0, 1), limit=limit).run(0.05)
        heats.append(mass(problem.u, problem.weight))
    assert heats[0] == pytest.approx(heats[1], rel=0.015)
