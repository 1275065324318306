"""The time from making a problem to having an answer of some error, for us and for other codes."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator

from demos.figures import save

from .ngsolve_peer import ngsolve_continuous
from .peers import PEERS, Peer, limited_dg1
from .problems import GAUSSIAN, POROUS, Case, Result, ours
from .timing import print_table

#: The mesh on which each peer's number of steps is tuned, and from which it is refined.
_FIRST = {"FiPy": 96, "Irksome, bounded": 24, "limited DG1": 24}
#: The seconds that each of those gets. Our error has to match the least that it reaches in them.
_BUDGET = 20.0
#: The errors for which NGSolve is timed, and the degrees among which it and we may choose.
_TARGETS = {GAUSSIAN.name: 1e-5, POROUS.name: 1e-3}
_THEIR_DEGREES = {GAUSSIAN.name: (4, 6, 8), POROUS.name: (1, 2, 3)}
_OUR_DEGREES = {GAUSSIAN.name: (2, 3, 4), POROUS.name: (1, 2, 3)}
#: Each mesh of a search is this many times as fine as the last.
_FINER = 1.2
#: One garbage collection distorts a run below so many seconds, so it counts as the best of five.
_BRIEF = 1.0
_REPEATS = 5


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


def _search(run: Callable[[int], Result], errors: list[float], budget: float) -> list[Result]:
    """Finer and finer meshes; then bisection, to 4%, for the coarsest that reaches each error."""
    run(6)
    runs = [run(8)]
    while runs[-1].error > min(errors) and runs[-1].seconds < budget / 2:
        runs.append(run(round(_FINER * runs[-1].cells)))
    for error in errors:
        while fine := min((r.cells for r in runs if r.error <= error), default=0):
            coarse = max((r.cells for r in runs if r.cells < fine), default=fine)
            if fine - coarse <= max(1, 0.04 * fine):
                break
            runs.append(run((coarse + fine) // 2))
    return sorted(runs)


def _fastest(runs: list[Result], error: float) -> Result | None:
    return min((run for run in runs if run.error <= error), key=lambda r: r.seconds, default=None)


def _settled(result: Result, again: Callable[[], Result]) -> Result:
    """The result, with a time that can be compared."""
    others = [again() for _ in range(_REPEATS - 1)] if result.seconds < _BRIEF else []
    return min([result, *others], key=lambda run: run.seconds)


def _ngsolve(case: Case, error: float, budget: float, degrees: tuple[int, ...]) -> list[Result]:
    """At each degree the coarsest mesh for the error, and then as few steps as keep that."""
    runs = []
    for degree in degrees:

        def run(cells: int, degree: int = degree) -> Result:
            return ngsolve_continuous(case, cells, 2 * cells // 3 if case.factor else 16, degree)

        runs += (own := _search(run, [error], budget))
        last = _fastest(own, error)
        while last and last.error <= error and last.steps > 2:
            runs.append(last := ngsolve_continuous(case, last.cells, int(0.8 * last.steps), degree))
    return runs


def _describe(run: Result) -> list[object]:
    mesh = f"{run.cells}², degree {run.degree}"
    return [mesh, run.error, run.seconds, run.violation, run.mass_error]


def _compare(case: Case, budget: float, quick: bool) -> tuple[list[list[object]], dict]:
    """The rows of one case, and the runs of each solver."""
    ladders: dict[str, list[Result]] = {}
    for name, peer in PEERS.items():
        peer(case, 8, 1)
        ladders[name] = list(_ladder(peer, case, 8 if quick else _FIRST[name], budget))
        print(f"{case.name}, {name}: {ladders[name][-1]}", file=sys.stderr)
    best = {
        name: min([r for r in runs if r.seconds <= budget] or runs, key=lambda run: run.error)
        for name, runs in ladders.items()
    }
    target = _TARGETS[case.name]
    runs = _ngsolve(case, target, budget / 4, _THEIR_DEGREES[case.name])
    fastest = _fastest(runs, target) or min(runs, key=lambda run: run.error)
    again = functools.partial(
        ngsolve_continuous, case, fastest.cells, fastest.steps, fastest.degree
    )
    best["NGSolve"] = fastest = _settled(fastest, again)
    ladders["NGSolve"] = [
        r for r in runs if r.degree == fastest.degree and r.cells != fastest.cells
    ]
    ladders["NGSolve"].append(fastest)
    errors = {name: run.error for name, run in best.items()} | {
        "NGSolve": max(target, fastest.error)
    }
    # Where a theorem covers the run, the default keeps to its steps. Elsewhere the two are alike.
    choices = {"ours": {}} | ({"ours, auto": {"scheme": "auto"}} if case is POROUS else {})
    mine: dict[str, list[Result]] = {name: [] for name in choices}
    for (name, options), degree in itertools.product(choices.items(), _OUR_DEGREES[case.name]):
        run = functools.partial(ours, case, degree=degree, **options)
        mine[name] += (own := _search(run, list(errors.values()), budget))
        ladders[f"{name}, degree {degree}"] = own
    rows: list[list[object]] = []
    for name, theirs in best.items():
        rows.append([case.name, name, *_describe(theirs), ""])
        for own, runs in mine.items():
            if match := _fastest(runs, errors[name]):
                again = functools.partial(ours, case, match.cells, match.degree, **choices[own])
                match = _settled(match, again)
            gain = f"{theirs.seconds / match.seconds:,.2f}×" if match else "not reached"
            rows.append(["", own, *_describe(match or min(runs, key=lambda r: r.error)), gain])
    return rows, ladders


def main(quick: bool = False) -> None:
    from matplotlib import pyplot

    budget, cases = (0.01, [GAUSSIAN]) if quick else (_BUDGET, [GAUSSIAN, POROUS])
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    rows = []
    for case, plot in zip(cases, axes, strict=False):
        own, ladders = _compare(case, budget, quick)
        rows += own
        for name, runs in ladders.items():
            runs.sort()
            plot.loglog([r.seconds for r in runs], [r.error for r in runs], "o-", ms=3, label=name)
        plot.set(title=case.name, xlabel="seconds, with set-up", ylabel="relative L2 error")
        plot.legend(fontsize="small")
    header = ["problem", "solver", "cells", "error", "seconds", "out of bounds", "mass error"]
    print_table("Time to an error", [*header, "speed-up"], rows)
    print("Picture:", save(figure, "error_against_time"))
