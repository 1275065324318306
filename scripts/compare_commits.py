"""Check that this checkout takes the same steps as another commit, and gets the same results.

Usage: scripts/with-firedrake python scripts/compare_commits.py COMMIT [--ranks 1 3] [--only TEXT]
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

SCRIPTS = Path(__file__).resolve().parent
#: Against the largest value of each array. Sums in another order differ by less.
TOLERANCE = 1e-11


def results(checkout: Path, ranks: int, only: str, path: Path) -> dict[str, np.ndarray]:
    """Make the runs with the package in `checkout`, unless `path` has them already."""
    if not path.exists():
        command = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command += [sys.executable, str(SCRIPTS / "comparison_runs.py"), str(path), only]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)
    return dict(np.load(path))


def difference(old: np.ndarray, new: np.ndarray) -> float:
    if old.shape != new.shape:
        return np.inf
    finite = np.isfinite(old)
    if not np.array_equal(old[~finite], new[~finite]):
        return np.inf
    size = abs(old[finite]).max(initial=0) or 1.0
    return float(np.nan_to_num(abs(new[finite] - old[finite]), nan=np.inf).max(initial=0) / size)


def compare(old: dict[str, np.ndarray], new: dict[str, np.ndarray], ranks: int) -> bool:
    """Print the largest difference of each run, and say whether all are small."""
    worst: dict[str, tuple[float, str]] = {}
    for key in old:
        run, quantity = key.split(": ")
        worst[run] = max(worst.get(run, (0.0, "")), (difference(old[key], new[key]), quantity))
    for run, (size, quantity) in worst.items():
        verdict = "same" if size <= TOLERANCE else f"DIFFERS in its {quantity}"
        steps = len(new[f"{run}: times"]) - 1
        print(f"{ranks} ranks  {run:<40} {steps:>5} steps  {size:8.1e}  {verdict}")
    return all(size <= TOLERANCE for size, _ in worst.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--only", default="", help="make only the runs with this in their names")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the commit's results")
    arguments = parser.parse_args()
    archive = ["git", "-C", str(SCRIPTS.parent), "archive", arguments.commit, "firedrake_mpsdg"]
    same = True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(archive))) as files:
            files.extractall(folder, filter="data")
        for ranks in arguments.ranks:
            kept = (arguments.keep or folder) / f"{arguments.commit}_{ranks}_{arguments.only}.npz"
            old = results(folder, ranks, arguments.only, kept)
            new = results(SCRIPTS.parent, ranks, arguments.only, folder / f"new_{ranks}.npz")
            same &= compare(old, new, ranks)
    sys.exit(not same)


if __name__ == "__main__":
    main()
