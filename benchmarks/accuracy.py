"""The time to the smallest error that each peer reaches within a minute."""

import sys
from collections.abc import Iterator

from demos.figures import save

from .peers import PEERS, Peer, limited_dg1
from .problems import GAUSSIAN, POROUS, Case, Result, ours
from .timing import print_table

#: The mesh on which each peer's number of steps is tuned, and from which it is refined.
_FIRST = {"FiPy": 96, "Irksome, bounded": 24, "limited DG1": 24}


def _tuned(peer: Peer, case: Case, cells: int) -> Result:
    """The run with the best trade of error for time, as its step is halved.

    Refining instead would cut the error at about the square root of the cost.
    """
    counts = [1] if peer is limited_dg1 else [2, 4, 8, 16, 32]
    runs = [peer(case, cells, steps) for steps in counts]
    return min(runs, key=lambda run: run.error * run.seconds**0.5)


def _ladder(peer: Peer, case: Case, cells: int, budget: float) -> Iterator[Result]:
    """Refine mesh and step together, aiming the last run at most of the `budget`."""
    yield (first := _tuned(peer, case, cells))
    last, power = first, 4.0 if peer is limited_dg1 else 3.3
    while not 0.7 * budget <= last.seconds <= budget:
        cells = int(last.cells * min(2, (0.9 * budget / last.seconds) ** (1 / power)))
        if cells == last.cells or cells <= first.cells:
            return
        last = peer(case, cells, round(first.steps * cells / first.cells))
        yield last


def _ours(case: Case, errors: list[float], budget: float) -> list[Result]:
    """Finer and finer meshes, with our best scheme, and its step refined as the peers' is.

    Bisection then finds, to 2%, the coarsest mesh that reaches each of the `errors`.
    """

    def run(cells: int) -> Result:
        steps = round(cells * (0.4 if case is GAUSSIAN else 0.5))
        return ours(case, cells, scheme="rkl2", dt=case.t_end / steps)

    run(8)
    runs = [run(12)]
    while runs[-1].error > min(errors) and runs[-1].seconds < budget / 2:
        runs.append(run(round(1.2 * runs[-1].cells)))
    for error in errors:
        while fine := min((r.cells for r in runs if r.error <= error), default=0):
            coarse = max((r.cells for r in runs if r.cells < fine), default=fine)
            if fine - coarse <= max(1, 0.02 * fine):
                break
            runs.append(run((coarse + fine) // 2))
    return sorted(runs)


def _describe(run: Result) -> list[object]:
    return [f"{run.cells}²", run.error, run.seconds, run.setup, run.violation, run.mass_error]


def main(quick: bool = False) -> None:
    from matplotlib import pyplot

    budget, cases = (0.01, [GAUSSIAN]) if quick else (60.0, [GAUSSIAN, POROUS])
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    rows = []
    for case, plot in zip(cases, axes, strict=False):
        ladders: dict[str, list[Result]] = {name: [] for name in PEERS}
        for name, peer in PEERS.items():
            for run in _ladder(peer, case, 8 if quick else _FIRST[name], budget):
                size = f"{run.cells}², {run.steps} steps, {run.seconds:.3g} s"
                print(f"{case.name}, {name}: {size}, error {run.error:.3g}", file=sys.stderr)
                ladders[name].append(run)
        best = {
            name: min([r for r in runs if r.seconds <= budget] or runs, key=lambda run: run.error)
            for name, runs in ladders.items()
        }
        mine = _ours(case, [run.error for run in best.values()], budget)
        for name, theirs in best.items():
            match = next((run for run in mine if run.error <= theirs.error), None)
            gain = f"{theirs.seconds / match.seconds:,.1f}×" if match else "not reached"
            rows.append([case.name, name, *_describe(theirs), ""])
            rows.append(["", "ours", *_describe(match or mine[-1]), gain])
        for name, runs in {"firedrake-mpsdg": mine, **ladders}.items():
            runs.sort()
            plot.loglog([r.seconds for r in runs], [r.error for r in runs], "o-", ms=3, label=name)
        plot.set(title=case.name, xlabel="seconds", ylabel="relative L2 error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    header = ["problem", "solver", "cells", "error", "seconds", "set-up, s", "out of bounds"]
    print_table("Time to an error", [*header, "mass error", "speed-up"], rows)
    print("Picture:", save(figure, "error_against_time"))
