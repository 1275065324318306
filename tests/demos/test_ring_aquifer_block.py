"""The ring, the aquifer and the block."""

import pytest
from support import extremes, order

from demos import aquifer, block, ring


def test_ring_diffusion_is_accurate_and_never_cools():
    result = ring.run(cells=32, t_end=200)
    assert result["mean_error"] < 0.0125
    assert result["lowest"] >= 10
    assert ring.run(cells=32, t_end=1, limit=False)["lowest"] < 9.9


def test_the_aquifer_takes_in_the_solute_of_the_water_that_enters():
    result = aquifer.run(columns=32, layers=8, days=24)
    budget = result["reports"][-1].budget
    assert budget.boundaries[1] == pytest.approx(result["water"], rel=1e-8)
    assert abs(budget.imbalance) < 1e-12 * budget.now
    assert all(report.minimum >= 0 and report.maximum <= 1 for report in result["reports"])


def test_the_quenched_block_tends_to_the_series():
    # On coarser meshes the cooled layer is thinner than a cell.
    sizes = (8, 12)
    results = [block.run(cells) for cells in sizes]
    assert order(sizes, [result["rms_error"] for result in results]) > 2.5
    assert results[1]["bounds"] == (block.BATH, block.HOT)
    low, high = extremes(results[1]["u"])
    assert block.BATH < low < high < block.HOT
    budget = results[1]["report"].budget
    assert budget.boundaries["top"] == pytest.approx(budget.boundaries["bottom"], rel=1e-2)
    assert abs(budget.imbalance) < 1e-12 * budget.initial
