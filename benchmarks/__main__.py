"""Print the tables of docs/performance.md and docs/meshes.md, and draw error against time."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

PARTS = (
    "steps",
    "elements",
    "orders",
    "roofline",
    "scaling",
    "defaults",
    "accuracy",
    "species",
    "paper_runs",
    "long_times",
    "storage",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if len(options.parts) == 1:
        del sys.argv[1:]  # or PETSc takes them for its own options
        with tempfile.TemporaryDirectory() as empty:
            if options.parts[0] in ("steps", "elements"):  # which time the compiler
                os.environ["PYOP2_CACHE_DIR"] = empty
            importlib.import_module(f"{__package__}.{options.parts[0]}").main(options.quick)
        return
    info = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in info if line.startswith("model name")]
    print(f"{len(names)} × {names[0]}" if names else platform.machine(), flush=True)
    # A process for each part: one's garbage and caches then cannot slow the next.
    for part in options.parts or PARTS:
        command = [sys.executable, "-m", __package__, part, *["--quick"] * options.quick]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
