"""Time and memory as the mesh grows, and time as the ranks do. Each run is a process of its own."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from .timing import print_table

_KINDS = {"linear, uniform": False, "nonlinear, distorted": True}


def _resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def _measure(cells: int, hard: bool) -> None:
    """Print the seconds for a step, and the bytes held and at the peak, for each unknown."""
    import ctypes
    import gc

    import firedrake as fd

    from demos.meshes import distorted, unit_mesh
    from firedrake_mpsdg import MPSStepper

    from .steps import make_problem, stepping

    def settled() -> int:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        return _resident()

    make = distorted if hard else unit_mesh
    MPSStepper(make_problem(make(12), hard), bounds=(0, 1)).advance()
    mesh = make(cells)
    # Firedrake's own share: the mesh with its facets, and one function.
    u = fd.Function(fd.FunctionSpace(mesh, "DQ", 2)).assign(1)
    u.function_space().cell_node_map(), mesh.interior_facets, mesh.exterior_facets  # noqa: B018
    before, unknowns = settled(), u.function_space().dim()
    Path("/proc/self/clear_refs").write_text("5")
    del u
    stepper = MPSStepper(make_problem(mesh, hard), bounds=(0, 1), scheme="ssprk33")
    steps = max(10, 20_000_000 // unknowns) if cells > 50 else 5
    run, seconds = stepping(stepper, steps), []
    for _ in range(7):
        mesh.comm.barrier()
        start = time.perf_counter()
        run()
        seconds.append((time.perf_counter() - start) / steps)
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    peak = 1024 * int(status["VmHWM"].split()[0])
    if mesh.comm.rank == 0:
        figures = np.array([np.median(seconds[1:]), settled() - before, peak - before])
        print(json.dumps((figures / unknowns).tolist()))


def _run(cells: int, hard: bool, ranks: int = 1) -> list[float]:
    script = [sys.executable, "-m", __name__, str(cells), str(int(hard))]
    command = ["mpiexec", "-n", str(ranks), *script]
    # The MPI that this process has started must not pass for the child's.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMIX_", "OMPI_COMM"))}
    output = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return json.loads(next(line for line in output.stdout.splitlines() if line.startswith("[")))


def main(quick: bool = False) -> None:
    small, middle, large = (12, 16, 24) if quick else (200, 400, 632)
    rows = []
    for name, hard in list(_KINDS.items())[: 1 if quick else None]:
        one, two = (_run(middle, hard, ranks)[0] for ranks in (1, 2))
        (time_0, held_0, _), (time_1, held_1, peak) = (_run(n, hard) for n in (small, large))
        ratios = [f"{ratio:.2f}×" for ratio in (one / two, time_1 / time_0, held_1 / (held_0 or 1))]
        rows.append([name, *ratios, round(held_1), round(peak)])
    header = ["problem", f"2 ranks against 1, {middle}×{middle}"]
    header += [f"time an unknown, {large}² against {small}²", "memory an unknown, the same"]
    print_table("Scaling", [*header, "bytes an unknown, held", "at the peak of set-up"], rows)


if __name__ == "__main__":
    _measure(int(sys.argv[1]), bool(int(sys.argv[2])))
