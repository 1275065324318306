import firedrake as fd
import numpy as np
import pytest
from matplotlib import image, pyplot
from run_cases import line_stepper, shared
from support import unknown

from demos.meshes import unit_mesh
from firedrake_mpsdg import ConvectionDiffusionProblem, MPSError, MPSStepper

pyplot.switch_backend("Agg")


def parabola(dim):
    mesh = unit_mesh(4, dim)
    initial = fd.SpatialCoordinate(mesh)[0] ** 2
    return MPSStepper(ConvectionDiffusionProblem(unknown(mesh), initial=initial), limit=False)


@pytest.mark.parallel([1, 2])
def test_a_curve_shows_the_whole_solution(tmp_path):
    x, y = parabola(1).plot(shared(tmp_path) / "u.png").axes[0].lines[0].get_data()
    assert np.nanmax(abs(y - x**2)) < 1e-14
    assert (np.nanmin(x), np.nanmax(x), np.isnan(x).sum()) == pytest.approx((0, 1, 4))
    assert image.imread(shared(tmp_path) / "u.png").std() > 0


@pytest.mark.parallel([1, 2])
def test_a_map_covers_the_mesh_with_the_right_values(tmp_path):
    (artist,) = parabola(2).plot(shared(tmp_path) / "u.png", cmap="gray").axes[0].collections
    grid = artist._triangulation
    assert np.allclose(artist.get_array(), grid.x**2, rtol=0, atol=1e-14)
    (a, b), (c, d) = (np.diff(z[grid.triangles]).T for z in (grid.x, grid.y))
    assert abs(a * d - b * c).sum() / 2 == pytest.approx(1)


def test_a_solid_shows_its_surface(tmp_path):
    (artist,) = parabola(3).plot(tmp_path / "u.png", vmin=0, vmax=2).axes[0].collections
    shown = artist.get_array()
    assert len(shown) == 6 * 16 * 16 * 2 and artist.get_clim() == (0, 2)
    assert np.isclose(shown, 1).sum() == np.isclose(shown, 0).sum() == 16 * 16 * 2


def test_the_limiter_and_the_history_are_drawn(tmp_path):
    _, stepper = line_stepper(40)
    stepper.run(0.002)
    x, counts = stepper.plot_limiter(tmp_path / "limiter.png").axes[0].lines[0].get_data()
    assert np.nansum(counts) / 5 == pytest.approx(stepper.report.limited_cells)
    # The jumps stand at 0.41 ± √0.1, and u is flat far from them.
    assert np.nanmax(counts[abs(x - 0.726) < 0.05]) > 0 == np.nanmax(counts[x > 0.95])
    _, mass, _ = stepper.history.plot(tmp_path / "history.pdf").axes
    assert np.array_equal(mass.lines[0].get_data(), [stepper.history.t, stepper.history.mass])
    assert (tmp_path / "history.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(MPSError, match="no known ending"):
        stepper.plot(tmp_path / "u.txt")
