import pytest

from firedrake_mpsdg import ConvergenceTable, MPSError


@pytest.mark.parametrize("sizes", [[10, 20, 60], [0.1, 0.05, 0.05 / 3]])
def test_counts_and_widths_give_the_same_orders(sizes):
    table = ConvergenceTable(sizes, [1, 1 / 8, 1 / 216])
    assert [*table.orders, table.fitted_order] == pytest.approx([3, 3, 3])


def test_named_columns_print_as_markdown():
    table = ConvergenceTable([8, 16], {"L2": [8e-3, 1e-3], "max": [1e-2, 2e-2]}, label="N")
    assert table.fitted_order == pytest.approx({"L2": 3, "max": -1})
    assert str(table).splitlines() == [
        "|   N |       L2 | order |      max | order |",
        "| --: | -------: | ----: | -------: | ----: |",
        "|   8 | 8.00e-03 |       | 1.00e-02 |       |",
        "|  16 | 1.00e-03 |  3.00 | 2.00e-02 | -1.00 |",
    ]


@pytest.mark.parametrize(
    ("sizes", "errors", "words"),
    [
        ([8], [1], "two or more"),
        ([8, 32, 16], [3, 2, 1], "coarse to fine"),
        ([8, 16], [1, 0], "positive"),
        ([8, 16], [3, 2, 1], "one for each"),
    ],
)
def test_bad_columns_are_refused(sizes, errors, words):
    with pytest.raises(MPSError, match=words):
        ConvergenceTable(sizes, errors)
