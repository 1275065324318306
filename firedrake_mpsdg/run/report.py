"""A summary of a run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..stepping.evolution import Evolution
from ..stepping.species import Species
from .by_species import BySpecies


class _Boundaries(dict[object, float]):
    """The inflows by condition. Those of `parts` can be looked up too, but are not listed."""

    def __init__(self, *entries: Any, parts: dict[object, float] | None = None) -> None:
        super().__init__(*entries)
        self._parts = parts or {}

    def __missing__(self, key: object) -> float:
        return self._parts[key]


@dataclass(frozen=True)
class Budget:
    """Where the mass ∫ M u came from: initial + boundaries + sources + assigned = now.

    Attributes
    ----------
    boundaries : dict
        The net inflow through each boundary condition, by its `sub_domain`. It also answers
        for one tag or name of a condition that covers several.
    by_tag : dict
        The same through each boundary tag that a condition covers.
    assigned : float
        What the user's assignments to u or to the weight have added.
    """

    initial: float
    boundaries: dict[object, float]
    sources: float
    assigned: float
    now: float
    by_tag: dict[object, float] = field(default_factory=dict)

    @property
    def imbalance(self) -> float:
        """The mass that no entry accounts for."""
        gains = sum(self.boundaries.values()) + self.sources + self.assigned
        return self.now - self.initial - gains


@dataclass(frozen=True)
class Report:
    """The state of a run after its last step. It is the same on every rank and prints as a table.

    Attributes
    ----------
    minimum, maximum : float
        The range of u on the test sets.
    mass : float
        ∫ M u.
    limited_cells, repaired_cells : int
        How often, over all stages, a cell was scaled, and how often its mean was repaired.
    proven : bool
        Whether a theorem covers every step so far; if not, `why_not_proven` says why.
    backend : str
        "tuned" or "ufl".
    scheme, schemes : str, dict
        The scheme of the last step, and the steps that each scheme has taken.
    solver : str or None
        The preconditioner of the implicit steps, such as "lu" or "mg", if there were any.
    """

    t: float
    minimum: float
    maximum: float
    mass: float
    steps: int
    limited_cells: int
    repaired_cells: int
    proven: bool
    why_not_proven: str | None
    backend: str
    budget: Budget
    scheme: str
    schemes: dict[str, int]
    solver: str | None

    def __str__(self) -> str:
        budget = self.budget
        gains = {f"in through {name}": value for name, value in budget.boundaries.items()}
        if budget.sources:
            gains["from sources"] = budget.sources
        if budget.assigned:
            gains["assigned"] = budget.assigned
        used = [f"{name} ({steps} steps)" for name, steps in self.schemes.items()]
        rows = {
            "time": f"{self.t:.6g}",
            "steps": self.steps,
            "scheme": ", ".join(used) if len(used) > 1 else self.scheme,
            **({"solver": self.solver} if self.solver else {}),
            "minimum": f"{self.minimum:.12g}",
            "maximum": f"{self.maximum:.12g}",
            "mass": f"{self.mass:.12g}",
            **{f"  {k}": f"{v:.12g}" for k, v in {"initial": budget.initial, **gains}.items()},
            "  imbalance": f"{budget.imbalance:.1e}",
            "limited cells": self.limited_cells,
            "repaired cells": self.repaired_cells,
            "proven": "yes" if self.proven else f"no: {self.why_not_proven}",
            "backend": self.backend,
        }
        width = max(map(len, rows))
        return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())


class Reports(BySpecies[Report]):
    """A `Report` for each species, by its place or its name. What they share is an attribute."""

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self[0], name)
        hint = f" Each species has its own: report[0].{name}." if name in _OWN else ""
        raise AttributeError(f"The reports have no {name!r}.{hint}")

    def __str__(self) -> str:
        return "\n\n".join(f"{name}\n{one}" for name, one in zip(self.names, self, strict=True))


_SHARED = ("t", "steps", "proven", "why_not_proven", "scheme", "schemes", "solver")
_OWN = ("minimum", "maximum", "mass", "limited_cells", "repaired_cells", "backend", "budget")


def _budget(species: Species, inflows: list[float], mass: float) -> Budget:
    accounts = species.problem.accounts
    names = [wall.names if len(wall.names) > 1 else wall.names[0] for wall in species.problem.bcs]
    by_tag: dict[object, float] = {
        account.tag: inflow for account, inflow in zip(accounts.walls, inflows[1:], strict=True)
    }
    named: dict[object, float] = {
        name: sum(by_tag.get(k, 0.0) for k in tags) for name, tags in accounts.groups.items()
    }
    totals = zip(names, species.by_wall(np.array(inflows)), strict=True)
    boundaries = _Boundaries(totals, parts=by_tag | named)
    for name, untold in zip(names, species.untold.tolist(), strict=True):
        if untold:
            by_tag[name] = by_tag.get(name, 0.0) + untold
    return Budget(species.initial_mass, boundaries, inflows[0], species.assigned_mass, mass, by_tag)


def make_report(evolution: Evolution, species: Species) -> Report:
    """Collective. The report on one species' last step. It costs a pass over u."""
    system = species.system
    ledger = species.ledger
    survey = system.limiter.survey(species.state.values)
    # Evaluating a polynomial that touches a bound may round to just beyond it.
    extent = survey.extent
    inside = system.bounds.clip(extent)
    if system.limit and inside.holds(extent, system.limiter.rounding):
        extent = inside
    sums = np.append([ledger.scaled_cells, ledger.repaired_means], ledger.inflows)
    limited, repaired, *inflows = system.cells.sum(sums).tolist()
    why_not = evolution.why_not_proven
    return Report(
        t=evolution.t,
        minimum=extent.low,
        maximum=extent.high,
        mass=survey.mass,
        steps=evolution.steps,
        limited_cells=int(limited),
        repaired_cells=int(repaired),
        proven=why_not is None,
        why_not_proven=why_not,
        backend=system.operator.name,
        scheme=evolution.scheme.name,
        schemes=dict(evolution.choice.used),
        solver=evolution.choice.solver,
        budget=_budget(species, inflows, survey.mass),
    )
