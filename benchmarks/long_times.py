"""The implicit scheme beside Irksome's bounds-constrained stepper, on equal meshes and steps."""

from collections.abc import Iterator

from . import peers
from .problems import GAUSSIAN, POROUS, Result, ours
from .timing import print_table


def against_irksome(cells: int, steps: int) -> Iterator[list[object]]:
    for case in (GAUSSIAN, POROUS):
        options = {"scheme": "implicit", "dt": case.t_end / steps}
        multigrid = options | {"solver_parameters": {"pc_type": "mg"}}
        ours(case, 8, **multigrid)
        peers.irksome_bounded(case, 8, 1)
        results: dict[str, Result] = {
            "implicit": ours(case, cells, **options),
            "implicit, multigrid": ours(case, cells, **multigrid),
            "Irksome, bounded": peers.irksome_bounded(case, cells, steps),
        }
        for code, result in results.items():
            ratio = result.seconds / results["implicit"].seconds
            errors = (f"{x:.1e}" for x in (result.error, result.violation, result.mass_error))
            title = f"{case.name}, {cells}×{cells}, {steps} steps"
            yield [title, code, f"{result.seconds:.2f}", f"{ratio:.1f}", *errors]


def main(quick: bool = False) -> None:
    header = ["problem", "solver", "seconds", "ratio", "error", "out of bounds", "mass error"]
    rows = list(against_irksome(*((8, 4) if quick else (32, 16))))
    print_table("The implicit scheme beside Irksome's", header, rows)
