"""The nonlinear step of `steps`, on other cells and at other degrees."""

from demos.meshes import CELLS, distorted

from .steps import HEADER, measured_row
from .timing import print_table

#: The cell, the degree, and as many cells along each axis as give about 350,000 unknowns.
_CASES = [
    ("triangle", 2, 170),
    ("quadrilateral", 4, 120),
    ("tetrahedron", 2, 18),
]
#: Vertices move by this part of a cell. Twice as much can turn a tetrahedron inside out.
_DISTORTION = 0.1


def main(quick: bool = False) -> None:
    rows = []
    for cell, degree, cells in [("triangle", 2, 6)] if quick else _CASES:
        mesh = distorted(cells, amount=_DISTORTION, cell=cell)
        name = f"{cell}, degree {degree}, {cells}{'²³'[CELLS[cell] - 2]}"
        steps = 20 if CELLS[cell] == 2 else 8
        rows.append(measured_row(name, mesh, True, steps, 1 if quick else 3, degree))
    print_table("A nonlinear step on each cell, distorted", HEADER, rows)
