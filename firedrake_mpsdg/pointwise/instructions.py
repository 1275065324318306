"""The instructions of `interpreter.c`, and the registers that they work in."""

import ctypes
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _firedrake
from ..c_text import c_files, c_macros
from ..mesh.cells import Cells

#: The operations of a graph that the interpreter has. It calls NumPy back for the others.
NATIVE = (
    *("add", "sub", "mul", "div", "min", "max", "fmin", "fmax", "less", "at_most", "equal", "pow"),
    *("copy", "neg", "fabs", "sqrt", "exp", "log", "sin", "cos", "select"),
)
_STORES = ("store_points", "store_largest", "store_sum", "store_register", "store_batches")
_CODES = {name: k for k, name in enumerate((*NATIVE, "call_back", "gather", "contract", *_STORES))}

#: The interpreter works on so many values between two tests for the end of a register.
RUN = 16
#: The most sites in a block. With more, the registers of a large graph would not stay in cache.
MOST_SITES = 64
#: A register should have about so many values, for the same reason.
_REGISTER = 192

# Where an operand is held, and the lists of what is known of each site; as in `interpreter.c`.
REGISTERS, KEPT, NUMBERS = range(3)
_PLACES = 4
_WORDS = 15  # in `struct instruction`
SITE, CELL, FRAME, FIREDRAKE_FRAME, KIND, ZERO, LISTS = range(7)

#: The doubles in a cache line, which has 64 bytes.
CACHE_LINE = 8


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line. Pages that are never written take no memory."""
    size = math.prod(shape)
    room = np.zeros(size + CACHE_LINE)
    start = -room.ctypes.data // room.itemsize % CACHE_LINE
    return room[start : start + size].reshape(shape)


def block_size(points: int) -> int:
    """The sites in a block. It is a power of two, so that a chunk of sites is whole blocks."""
    sites = MOST_SITES
    while sites * points > _REGISTER and sites > 4:
        sites //= 2
    return sites


def interpreter(cells: Cells) -> Callable[[int], None]:
    """Collective. The C function, which takes the address of a `struct job`."""

    def load() -> Callable[[int], None]:
        settings = {f"OP_{name}": code for name, code in _CODES.items()}
        settings |= {"RUN": RUN, "MOST_SITES": MOST_SITES, "CACHE_LINE": CACHE_LINE}
        source = c_macros(settings) + c_files(__package__, "interpreter.c")
        run = _firedrake.load_library(source, cells.comm).run
        run.argtypes = [ctypes.c_void_p]
        return run

    return cells.cached("interpreter", load)


@dataclass(eq=False, slots=True)
class Value:
    """Some rows of values for a block. In `REGISTERS`, `assemble` finds it a place."""

    size: int
    place: int = REGISTERS
    offset: int = -1


#: A value, and how far into it the operand starts.
Operand = tuple[Value, int]


@dataclass(slots=True)
class Instruction:
    """`struct instruction`. For a store, `out` is the number of the result."""

    operation: str
    out: Operand | int
    operands: Sequence[Operand] = ()
    rows: int = 0
    columns: int = 0
    row_list: int = ZERO
    table_list: int = ZERO
    width: int = 0
    stride: int = 0
    #: An array of one address, which is set before each run.
    source: np.ndarray | None = None
    nodes: np.ndarray | None = None
    order: np.ndarray | None = None
    table: np.ndarray | None = None


def assemble(once: list[Instruction], each_case: list[Instruction]) -> tuple[np.ndarray, int]:
    """The code, and the size of its registers. It holds addresses of the instructions' arrays."""
    instructions = once + each_case
    last_use = {value: k for k, each in enumerate(instructions) for value, _ in each.operands}
    free: dict[int, list[int]] = defaultdict(list)
    offsets: dict[Value, int] = {}
    used = 0
    lasting: set[Value] = set()
    words: list[int] = []
    for k, each in enumerate(instructions):
        if isinstance(each.out, int):
            out = each.out
        else:
            value, start = each.out
            if value not in offsets:
                if not free[value.size]:
                    free[value.size].append(used)
                    used += value.size
                offsets[value] = free[value.size].pop()
            if k < len(once):
                lasting.add(value)
            out = offsets[value] + start
        operands = [0, 0, 0]
        for number, (value, start) in enumerate(each.operands):
            operands[number] = (offsets.get(value, value.offset) + start) * _PLACES + value.place
            # What was made once is needed again in the next case.
            needed = k >= len(once) and value in lasting
            if value.place == REGISTERS and last_use.get(value) == k and not needed:
                free[value.size].append(offsets[value])
                del last_use[value]
        words += *operands, _CODES[each.operation], out, each.rows, each.columns
        words += each.row_list, each.table_list, each.width, each.stride
        if each.order is None and each.table is None:
            words += 0, 0, 0, 0
        else:
            arrays = each.source, each.nodes, each.order, each.table
            words += [0 if array is None else array.ctypes.data for array in arrays]
    return np.array(words, dtype=np.int64).reshape(len(instructions), _WORDS), used
