"""Side-by-side timing, and the tables that come of it."""

import time
from collections.abc import Callable, Sequence

import numpy as np


def side_by_side(tasks: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """The median seconds of each task. They take turns, so that all meet the same machine."""
    seconds = np.empty((rounds + 1, len(tasks)))
    for row in seconds:
        for k, task in enumerate(tasks):
            start = time.perf_counter()
            task()
            row[k] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row), "|")
    print(flush=True)
