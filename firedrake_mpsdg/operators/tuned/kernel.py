"""One integrand as a C function on vectors, and the data that the function reads."""

import functools
from collections.abc import Container, Iterator, Sequence
from typing import Any

import numpy as np
from ufl.algorithms import expand_derivatives

from ..._types import Constant, Expr, Function
from ...element import Rule
from ...mesh.cells import Cells, Sites
from ...pointwise.dependencies import Changes, depends_on, inputs
from ...pointwise.graph import Key
from ...pointwise.leaves import Leaves, is_cellwise
from ...pointwise.program import Evaluation, Program, Store
from ...pointwise.translate import Translator, Unsupported
from .integral import factors_of_test
from .plan import make_plan
from .storage import CHUNK

#: What a load from main memory costs, in multiplications.
_LOAD_COST = 24
#: The same for data that many sites share, and that therefore stay in cache.
_SHARED_LOAD_COST = 1
#: After so many updates more are likely, and it pays to keep the values that they leave alone.
_OFTEN = 6


class Kernel:
    """The integral over one site, as a C function.

    It reads three kinds of data besides u: `stored` values for each site, `scalars` that hold for
    all sites, and the values of the `changing` constants.

    Parameters
    ----------
    sides, kind
        0 for cells, 1 for walls and 2 for facets; and the kind of those faces.
    gather
        As in `Translator`.
    """

    def __init__(
        self,
        cells: Cells,
        integrand: Expr,
        rule: Rule,
        sides: int,
        kind: int | None,
        u: Function,
        changing: Sequence[Constant],
        companions: Sequence[Function],
        *,
        gather: bool,
    ) -> None:
        self.sides = sides
        self._source = source = Translator(cells, u, changing, gather, companions=companions)
        # This fills in the translator's fields and scalars.
        factors_of_test(source, integrand, sides > 0)
        self.inputs = inputs(
            integrand, *source.formulas.values(), besides=(u, *companions, *changing)
        )
        for field in source.fields:
            if source.changes(field):
                raise Unsupported(f"{type(field).__name__} of u or t")
        #: Those of them that vary from site to site.
        self.fields = inputs(*source.fields)
        #: Whether it reads other species.
        self.is_coupled = depends_on(integrand, *companions) or any(
            depends_on(formula, *companions) for formula in source.formulas.values()
        )
        self._leaves = Leaves(cells, source, rule.at(sides > 0))
        keys = [node[1] for node in source.graph.nodes if node[0] == "leaf"]
        placed = any(key[0] == "x" and not any(key[3]) for key in keys)
        placed |= not all(is_cellwise(field, cells) for field in source.fields)
        #: Whether many sites are likely to have the same stored values.
        self.shared = cells.shapes.repeat and not placed
        load_cost = _SHARED_LOAD_COST if self.shared else _LOAD_COST
        self._plan = plan = make_plan(
            cells, source, integrand, rule, sides, kind, changing, load_cost
        )
        #: Whether it gives zero wherever u is zero, whatever the data.
        self.vanishes = plan.vanishes
        #: The node of each stored value: those of the site, and then those of each point in turn.
        self.stored = plan.once + plan.at_points * plan.points
        #: The arithmetic operations for one site.
        self.operations = plan.operations
        #: Those and the loads.
        self.cost = self.operations + load_cost * len(self.stored)
        self._evaluate_scalars = plan.graph.evaluator(plan.scalars)
        # The inputs that have changed so far, and a program for the values that they touch.
        self._moving = Changes()
        self._filler: Program | None = None
        self._updater: Program | None = None
        self._updates = 0
        self._kept: np.ndarray | None = None

    def source(self, name: str) -> str:
        """The C function; see `sweep.c` for its arguments."""
        plan = self._plan
        return "{}KERNEL({}) {{\n  {}\n}}\n".format(
            plan.definitions, name, "\n  ".join(plan.statements)
        )

    def scalars(self) -> np.ndarray:
        """The present values of the scalars, and a spare so that the array is never empty."""
        return np.array([*self._evaluate_scalars(self._scalar), 0.0])

    def _scalar(self, key: Key) -> float:
        return self._leaves.scalar(key[0][1])

    def _is_touched(self, changes: Changes, key: Key) -> bool:
        """Whether a leaf depends on what has changed."""
        source = self._source
        name, _ = _split(key)
        if name[0] == "field":
            return changes.touch(inputs(source.fields[name[2]]))
        item = source.scalars[name[1]] if name[0] == "scalar" else None
        return isinstance(item, tuple) and changes.touch(item[:1])

    def _program(self, wanted: Container[int]) -> Program:
        """One that stores the values of those nodes."""
        plan = self._plan
        points = plan.points
        first = len(plan.once)
        stores = [Store("store_batches", node, k, 1) for k, node in enumerate(plan.once)]
        stores += [
            Store("store_batches", node, k, points, len(plan.at_points))
            for k, node in enumerate(plan.at_points, first)
        ]
        task = Evaluation(plan.graph, self._leaves, points, _split)
        return Program(task, [store for store in stores if store.node in wanted])

    def ingredients(self, sites: Sites, valid: np.ndarray, lanes: int) -> Iterator[np.ndarray]:
        """Collective. The leaves of the stored values, as [batch, value, lane], a few at a time."""
        plan = self._plan
        task = Evaluation(plan.graph, self._leaves, plan.points, _split)
        nodes = plan.graph.nodes
        placed = [n for n in plan.graph.needed(self.stored) if nodes[n][0] == "leaf"]
        placed = [n for n in placed if task.is_placed(nodes[n][1])]
        stores = [
            Store("store_batches", node, k * plan.points, plan.points, 1)
            for k, node in enumerate(placed)
        ]
        self._leaves.load()
        program = Program(task, stores)
        numbers = program.numbers(self._scalar)
        for start in range(0, len(sites), CHUNK):
            rows = slice(start, start + CHUNK)
            out = np.empty((len(valid[rows]) // lanes, len(placed) * plan.points, lanes))
            program.run(sites[rows], numbers, out, valid=valid[rows])
            yield out
        self._leaves.unload()

    def fill(self, sites: Sites, valid: np.ndarray, pool: np.ndarray) -> None:
        """Collective. Work out the stored values, as an array [batch, value, lane]."""
        self._leaves.load()
        self._filler = program = self._filler or self._program(set(self.stored))
        numbers = program.numbers(self._scalar)
        for start in range(0, len(sites), CHUNK):
            rows = slice(start, start + CHUNK)
            program.run(sites[rows], numbers, pool[start // pool.shape[2] :], valid=valid[rows])
        self._leaves.unload()
        self._updater = None

    def update(self, changes: Changes, sites: Sites, valid: np.ndarray, pool: np.ndarray) -> None:
        """Collective. Work out again those values in `pool` that depend on what has changed.

        The sites must be those of the last `fill`.
        """
        self._leaves.load()
        moving = self._moving | Changes(item for item in self.inputs if changes.touch([item]))
        moves = functools.partial(self._is_touched, moving)
        if self._updater is None or len(moving.terminals) > len(self._moving.terminals):
            self._updater = self._program(self._plan.graph.reached_from(moves))
            self._moving = moving
            self._updates = 0
            self._kept = None
        self._updates += 1
        if self._updates == _OFTEN:
            self._updater, self._kept = self._updater.with_kept(moves, sites, self._scalar, valid)
        numbers = self._updater.numbers(self._scalar)
        self._updater.run(sites, numbers, pool, kept=self._kept, valid=valid)
        self._leaves.unload()


def _split(key: Key) -> tuple[Key, int | None]:
    """A leaf's key as `Integral` describes it: the translator's, and a column."""
    return (key, 0) if isinstance(key[0], str) else (key[0], key[1])


def cheapest_kernel(cells: Cells, integrand: Expr, *others: Any) -> Kernel:
    """The cheaper of the two kernels that `Kernel` can make."""
    arguments: Any = cells, expand_derivatives(integrand), *others
    gathered = Kernel(*arguments, gather=True)
    if gathered.shared:
        return gathered
    return min(gathered, Kernel(*arguments, gather=False), key=lambda kernel: kernel.cost)
