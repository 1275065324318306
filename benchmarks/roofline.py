"""How near a stage comes to the arithmetic and the memory bandwidth of one core."""

import ctypes
from typing import Any

import firedrake as fd
import numpy as np

from demos.meshes import distorted, unit_mesh
from firedrake_mpsdg import MPSStepper
from firedrake_mpsdg._firedrake import load_library
from firedrake_mpsdg.element import make_element
from firedrake_mpsdg.mesh.cells import Field
from firedrake_mpsdg.operators.c_source import c_source

from .steps import make_problem
from .timing import print_table, side_by_side

_ROUNDS = 500_000


def _rows(name: str, mesh: Any, nonlinear: bool, library: Any, memory: np.ndarray) -> list[Any]:
    stepper = MPSStepper(make_problem(mesh, nonlinear), bounds=(0, 1))
    system, y = stepper._evolution.species[0].system, stepper._evolution.state[0].values
    operator, cells, states = system.operator, system.cells, [y]
    for _ in range(2):
        states.append(operator.new_state())
        states[-1].owned[:] = y.owned

    excess = Field(cells, 1)

    def stages() -> None:
        for k in range(6):
            operator.stage(states[k % 3], states[k % 3 - 1], 0.0, 0.0, [(0.0, states[k % 3 - 2])])

    tasks = [
        lambda: library.multiply_add(_ROUNDS, 0.5),
        lambda: library.read_all(memory.ctypes.data, memory.size),
        stages,
        lambda: [system.limiter(y, excess) for _ in range(6)],
    ]
    arithmetic, reading, stage, limiter = side_by_side(tasks, 9) / [1, 1, 6, 6]
    peak, bandwidth = 24 * operator.lanes * _ROUNDS / arithmetic, memory.nbytes / reading
    # Besides the kernels: adding up the residual, the combination and the screen.
    flops = cells.count * (operator.kernels[0].operations + cells.nodes * (10 + 5 * cells.dim))
    flops += len(cells.facets(once=True)) * operator.kernels[1].operations
    # Two states are read; the third is read and written.
    moved = 4 * y.owned.nbytes + sum(pool.nbytes for pool, _ in operator.data)
    return [
        name,
        f"{flops / stage / 1e9:.0f} of {peak / 1e9:.0f} ({flops / stage / peak:.0%})",
        f"{moved / stage / 1e9:.0f} of {bandwidth / 1e9:.0f} ({moved / stage / bandwidth:.0%})",
        f"{2 * y.owned.nbytes / limiter / bandwidth:.0%}",
    ]


def main(quick: bool = False) -> None:
    library = load_library(
        c_source(make_element(("interval",), 2), {}, "", __package__, "limits.c"), fd.COMM_SELF
    )
    library.multiply_add.argtypes = ctypes.c_long, ctypes.c_double
    library.read_all.argtypes = ctypes.c_void_p, ctypes.c_long
    n, layers, memory = (12, 3, np.ones(1000)) if quick else (200, 24, np.ones(2**25))
    cases = [
        (f"linear, uniform {n}×{n}", lambda: unit_mesh(n), False),
        (f"nonlinear, distorted {n}×{n}", lambda: distorted(n), True),
        (f"nonlinear, distorted extruded {layers}³", lambda: distorted(layers, 3), True),
    ]
    rows = [
        _rows(name, mesh(), hard, library, memory) for name, mesh, hard in cases[: 3 - 2 * quick]
    ]
    header = ["problem", "sweep, Gflop/s", "sweep, GB/s", "limiter on every cell, of bandwidth"]
    print_table("Against the limits of one core", header, rows)
