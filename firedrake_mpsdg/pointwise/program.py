"""A graph as a list of instructions for `interpreter.c`, which is compiled once for all graphs."""

import ctypes
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..mesh.cells import Sites
from . import instructions
from .graph import OPERATIONS, PLACE, STAGE, Graph, Key, LeafValues
from .hoist import choose_stored
from .instructions import KEPT, NATIVE, NUMBERS, RUN, ZERO, Instruction, Operand, Value, aligned
from .leaf_code import LeafCode
from .leaves import Leaves

#: What it costs the interpreter to read a value from main memory, in multiplications.
_LOAD_COST = 4
_HAVE_NO_CASES = ("store_register", "store_batches")
_OTHERS = [name for name in OPERATIONS if name not in NATIVE]


@ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)
def _call_back(number: int, out: int, a: int, b: int, a_length: int, b_length: int) -> None:
    """An operation that the interpreter lacks."""

    def array(address: int, length: int) -> np.ndarray:
        return np.ctypeslib.as_array((ctypes.c_double * length).from_address(address))

    operation: Any = OPERATIONS[_OTHERS[number]]
    operands = [array(a, a_length), array(b, b_length)][: operation.nin]
    with np.errstate(all="ignore"):
        array(out, max(a_length, b_length))[:] = operation(*operands)


class Store(NamedTuple):
    """What becomes of a node's values.

    "store_points" fills an array [result, case, site, point], and "store_largest" and "store_sum"
    one [result, case, site]. "store_batches" fills [batch, result, lane], with `rows` points
    `stride` apart.
    """

    how: str
    node: int
    result: int
    rows: int = 0
    stride: int = 0


class Evaluation(NamedTuple):
    """A graph, and how to read its leaves.

    Attributes
    ----------
    points
        How many values each node has at a site.
    split
        Gives a leaf's key for `Leaves.at`, and which column is meant: None for all.
    by_case
        The keys of the leaves that differ from case to case.
    """

    graph: Graph
    leaves: Leaves
    points: int
    split: Callable[[Key], tuple[Key, int | None]]
    by_case: Collection[Key] = ()

    def is_placed(self, key: Key) -> bool:
        """Whether a leaf may differ from site to site."""
        return self.split(key)[0][0] not in ("scalar", "u")


class Program:
    """Works out some nodes, and stores them. Those in `kept` are read from an array instead.

    The leaves must be loaded, both when it is made and when it is run.
    """

    def __init__(self, task: Evaluation, stores: Sequence[Store], kept: Sequence[int] = ()) -> None:
        graph = task.graph
        self._task = task
        self._stores = stores
        self.block = instructions.block_size(task.points)
        self._length = length = -(-self.block * task.points // RUN) * RUN
        self._once: list[Instruction] = []
        self._each_case: list[Instruction] = []
        self._leaf_code = LeafCode(task.leaves, self.block, self._once.append)
        self._placed = placed = graph.reached_from(task.is_placed)
        self._operands = {n: (Value(length, KEPT, k * length), 0) for k, n in enumerate(kept)}
        order = graph.needed(
            [store.node for store in stores], stop=lambda n: n in self._operands or n not in placed
        )
        numbers = [node for node in order if node not in placed]
        self._operands |= {n: (Value(RUN, NUMBERS, k * RUN), 0) for k, n in enumerate(numbers)}
        self._evaluate_numbers = graph.evaluator(numbers)
        self._number_count = len(numbers)
        self._translate(order)
        self._code, size = instructions.assemble(self._once, self._each_case)
        # Only the instructions that hold arrays are needed from here on.
        self._held = [each for each in self._once if each.operation in ("gather", "contract")]
        self._size = size
        lists = {number for each in self._held for number in (each.row_list, each.table_list)}
        self._head = [self._code.ctypes.data, sum(1 << number for number in lists - {ZERO})]
        self._head += [len(self._once), len(self._code), self.block]
        self._head += [task.points, length, RUN * len(numbers), length * len(kept)]
        self._head += _about_frames(task.leaves)
        self._head.append(ctypes.cast(_call_back, ctypes.c_void_p).value or 0)
        del self._once, self._each_case, self._operands

    def _translate(self, order: list[int]) -> None:
        """Make the instructions. Leaves come late and stores early, which spares registers."""
        task = self._task
        graph = task.graph
        by_case = graph.reached_from(task.by_case.__contains__)
        self._siblings: dict[Key, list[int]] = defaultdict(list)
        for node in order:
            if node not in self._operands and graph.nodes[node][0] == "leaf":
                self._siblings[task.split(graph.nodes[node][1])[0]].append(node)
        stores = defaultdict(list)
        for store in self._stores:
            stores[store.node].append(store)
        for node in order:
            operation, *operands = graph.nodes[node]
            if node not in self._operands and operation != "leaf":
                reads = [self._operand(operand) for operand in operands]
                self._operands[node] = out = Value(self._length), 0
                instruction = Instruction(operation, out, reads)
                if operation not in NATIVE:
                    reads = [reads[0], reads[-1]]
                    instruction = Instruction("call_back", out, reads, _OTHERS.index(operation))
                (self._each_case if node in by_case else self._once).append(instruction)
            for store in stores.get(node, ()):
                code = self._once if store.how in _HAVE_NO_CASES else self._each_case
                read = self._operand(node)
                if node not in self._placed:
                    code.append(Instruction("copy", copy := (Value(self._length), 0), [read]))
                    read = copy
                how, _, result, rows, stride = store
                code.append(Instruction(how, result, [read], rows, stride=stride))

    def _operand(self, node: int) -> Operand:
        if node not in self._operands:
            task = self._task
            name, column = task.split(task.graph.nodes[node][1])
            if task.points > 1:
                columns = range(task.points) if column is None else [column] * task.points
                self._operands[node] = self._leaf_code.rows(name, list(columns)), 0
            else:
                # All the columns of a leaf come from one instruction.
                siblings = self._siblings[name]
                wanted = [task.split(task.graph.nodes[each][1])[1] or 0 for each in siblings]
                value = self._leaf_code.rows(name, wanted)
                self._operands |= {n: (value, k * self.block) for k, n in enumerate(siblings)}
        return self._operands[node]

    def numbers(self, leaf: LeafValues, shape: tuple[int, ...] = ()) -> np.ndarray:
        """The values that are the same at all sites, from leaves that broadcast to the cases."""
        numbers = np.empty((*shape, self._number_count))
        for k, value in enumerate(self._evaluate_numbers(leaf)):
            numbers[..., k] = value
        return numbers.reshape(math.prod(shape), self._number_count).repeat(RUN, axis=1)

    def run(
        self,
        sites: Sites,
        numbers: np.ndarray,
        out: np.ndarray,
        *,
        kept: np.ndarray | None = None,
        valid: np.ndarray | None = None,
    ) -> None:
        """Fill the contiguous array `out`. `kept` begins with the block of the first site."""
        if not (len(sites) and out.size and self._stores):
            return
        leaves = self._task.leaves
        held = self._leaf_code.point_at(sites, valid)
        cells = np.ascontiguousarray(sites.cells, dtype=np.int32)
        frames = np.ascontiguousarray(sites.frames, dtype=np.int8)
        registers = aligned(self._size)
        job = [*self._head, registers.ctypes.data, len(sites), len(cells), len(numbers)]
        job += [out.shape[-1], out.shape[1], cells.ctypes.data, frames.ctypes.data]
        job += [numbers.ctypes.data, 0 if kept is None else kept.ctypes.data, out.ctypes.data]
        words = np.array(job, dtype=np.int64)
        leaves.run(words.ctypes.data)
        del held

    def with_kept(
        self,
        moves: Callable[[Key], bool],
        sites: Sites,
        leaf: LeafValues,
        valid: np.ndarray | None = None,
    ) -> tuple["Program", np.ndarray]:
        """A faster program for `sites`, while no leaf changes but those that `moves` picks.

        It reads the dearest of the other values from the array [block, value, place] beside it.
        """
        task = self._task
        roots = [store.node for store in self._stores]
        marked = Graph()

        def mark(key: Key, _: int) -> int:
            return marked.leaf(key, STAGE if moves(key) else PLACE * task.is_placed(key))

        order = task.graph.needed(roots)
        image = marked.copied(task.graph, order, mark)
        chosen = set(choose_stored(marked, [image[root] for root in roots], _LOAD_COST, 1))
        kept = [node for node in order if image[node] in chosen]
        stores = [Store("store_register", node, k) for k, node in enumerate(kept)]
        values = aligned(-(-len(sites) // self.block), len(kept), self._length)
        first = Program(task, stores)
        first.run(sites, first.numbers(leaf), values, valid=valid)
        return Program(task, self._stores, kept), values


def _about_frames(leaves: Leaves) -> list[int]:
    """The part of `struct job` that tells frames apart."""
    cells = leaves.cells
    frames = cells.frames

    def make() -> list[np.ndarray]:
        arrays = cells.element_frame, frames.then[frames.inverse], frames.kind
        return [np.ascontiguousarray(array, dtype=np.int8) for array in arrays]

    return [len(frames.kind), *[array.ctypes.data for array in cells.cached("frames", make)]]
