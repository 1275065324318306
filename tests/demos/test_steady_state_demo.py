import numpy as np
import pytest
from support import extremes, order

from demos import steady_state
from demos.grids import Grid
from demos.meshes import distorted, kershaw


@pytest.mark.parametrize("family", [distorted, kershaw])
def test_smooth_steady_state_is_third_order_and_not_negative(family):
    sizes = (12, 24, 48, 96)
    results = [steady_state.smooth(family(n)) for n in sizes]
    assert order(sizes, [result["error"] for result in results]) >= 2.9
    for result in results:
        assert result["report"].minimum >= 0 and extremes(result["u"])[0] >= -1e-13


def test_oblique_layers_are_bounded_symmetric_and_converge():
    means = []
    for cells in (10, 20, 40, 80):
        result = steady_state.run(cells)
        low, high = extremes(result["u"])
        assert low >= -1e-13 and high <= 1 + 1e-13
        assert result["asymmetry"] < 1e-9
        assert result["steady"].residual <= 1e-10 * result["steady"].initial_residual
        values = Grid(result["u"].function_space().mesh())(result["u"])
        weights = np.tile([5, 8, 5], cells // 10) / (18 * cells // 10)
        means.append(
            np.einsum("aibj,i,j", values.reshape(10, -1, 10, len(weights)), *[weights] * 2)
        )
    changes = [np.linalg.norm(a - b) for a, b in zip(means, means[1:], strict=False)]
    assert changes[1] < changes[0] / 2 and changes[2] < changes[1] / 2


def test_bare_oblique_layers_overshoot():
    assert steady_state.run(20, limit=False)["report"].maximum > 1.001
