import firedrake as fd
import numpy as np
import pytest
from support import extremes, l2_error, mass, unknown

from firedrake_mpsdg import Checkpoint, Dirichlet, FokkerPlanckProblem, MPSError, MPSStepper, Robin


def line(cells=60, half=10):
    mesh = fd.IntervalMesh(cells, -half, half)
    return unknown(mesh), fd.SpatialCoordinate(mesh)[0]


def take_steps(stepper, count=50):
    for _ in range(count):
        stepper.advance()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("cells", "depth", "offset"), [(20, 0.5, 0), (80, 2.5, 0), (80, 0.5, 900)])
def test_the_equilibrium_is_kept_at_every_node(cells, depth, offset):
    rho, x = line(cells)
    rho.interpolate(fd.exp(-depth * x**2))
    before = rho.dat.data_ro.copy()
    take_steps(MPSStepper(FokkerPlanckProblem(rho, depth * x**2 + offset), bounds=(0, None)))
    # The rounding of V, which spans 100 × depth, is a relative error of e^(−V).
    assert rho.dat.data_ro == pytest.approx(before, rel=1e-13 * 100 * depth, abs=0)


@pytest.mark.parallel([1, 2])
def test_a_rough_density_in_2d_keeps_its_mass_and_its_sign():
    mesh = fd.RectangleMesh(24, 24, 3, 3, -3, -3, quadrilateral=True)
    (x, y), rho = fd.SpatialCoordinate(mesh), unknown(mesh)
    rho.interpolate(fd.conditional((x - 1) ** 2 + y**2 < 0.5, 1, 0))
    start = mass(rho)
    stepper = MPSStepper(FokkerPlanckProblem(rho, 3 * (x**2 + y**2)))
    for _ in range(3):
        take_steps(stepper, 20)
        assert extremes(rho)[0] >= -1e-15
        assert (mass(rho), stepper.report.mass) == pytest.approx((start, start), rel=1e-13)
    # The centre of mass moves as e^(−6t).
    assert mass(rho, x) / start == pytest.approx(np.exp(-6 * stepper.t), rel=2e-2)


def test_assignments_to_the_density_and_the_potential_count():
    (rho, x), centre = line(80, 6), fd.Constant(0.0)
    bell = fd.exp(-(x**2) / 2) / fd.sqrt(2 * fd.pi)
    stepper = MPSStepper(FokkerPlanckProblem(rho, (x - centre) ** 2 / 2, initial=bell))
    stepper.run(0.1)
    rho.assign(2 * rho)
    centre.assign(0.5)
    stepper.run(0.6)
    moved = x - 0.5 * (1 - np.exp(-0.5))
    assert l2_error(rho, 2 * fd.exp(-(moved**2) / 2) / fd.sqrt(2 * fd.pi)) < 1e-4
    assert stepper.report.budget.assigned == pytest.approx(1, rel=1e-7)


def test_walls_and_sources_are_in_terms_of_the_density():
    """ρ = e^(−t) (2 + x) has the flux ρ' + ρ V' = e^(−t) (3 + x) for V = x."""
    (rho, x), t = line(20, 1), fd.Constant(0.0)
    exact = fd.exp(-t) * (2 + x)
    bcs = [Dirichlet(exact, 1), Robin(2, exact + 2 * fd.exp(-t), 2)]
    problem = FokkerPlanckProblem(rho, x, source=-rho - fd.exp(-t), bcs=bcs, t=t, initial=exact)
    MPSStepper(problem, bounds=(0, None)).run(0.2)
    assert l2_error(rho, exact) < 1e-4


def test_a_restart_gives_the_density_back(tmp_path):
    def start(mesh, **options):
        (x,), rho = fd.SpatialCoordinate(mesh), unknown(mesh)
        problem = FokkerPlanckProblem(rho, x**2 / 2, initial=fd.exp(-2 * (x - 2) ** 2))
        return rho, MPSStepper(problem, **options)

    rho, stepper = start(fd.IntervalMesh(80, -10, 10))
    stepper.run(0.1, checkpoint=tmp_path / "run.h5")
    stepper.run(0.2)
    saved = Checkpoint(tmp_path / "run.h5")
    again, stepper = start(saved.mesh, restart=saved)
    stepper.run(0.2)
    assert np.sort(again.dat.data_ro) == pytest.approx(np.sort(rho.dat.data_ro), abs=1e-13)


@pytest.mark.parallel([1, 2])
def test_bad_input_is_refused():
    (rho, x), t = line(), fd.Constant(0.0)
    for message, potential, keywords in [
        ("depends on rho or t", t * x, {"t": t}),
        ("depends on rho or t", rho, {}),
        ("spans", 10 * x**2, {}),
        ("NaN", fd.ln(x), {}),
        ("negative", x, {"initial": x}),
    ]:
        with pytest.raises(MPSError, match=message):
            FokkerPlanckProblem(rho, potential, **keywords)
    with pytest.raises(MPSError, match="rho is negative"):
        FokkerPlanckProblem(rho.interpolate(x), x)


def test_a_subclass_of_a_condition_is_rewritten_and_the_original_is_kept():
    class Leak(Robin):
        def __init__(self, sub_domain):
            super().__init__(2.0, 3.0, sub_domain)

    rho = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(4), "DG", 2))
    given = Leak(1)
    problem = FokkerPlanckProblem(rho, 1.0, bcs=given, initial=1.0)
    (wall,) = problem.bcs
    assert type(wall) is Leak
    dx = fd.dx(domain=rho.function_space().mesh())
    assert fd.assemble(wall.coefficient * dx) == pytest.approx(2 / np.e)
    assert fd.assemble(wall.ambient * dx) == pytest.approx(3 * np.e)
    assert (float(given.coefficient), float(given.ambient)) == (2, 3)
