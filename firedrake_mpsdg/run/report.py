"""A summary of a run."""

from dataclasses import dataclass

import numpy as np

from ..stepping.evolution import Evolution


@dataclass(frozen=True)
class Budget:
    """Where the mass ∫ M u came from: initial + boundaries + sources + assigned = now.

    Attributes
    ----------
    boundaries : dict
        The net inflow through each boundary condition, by its `sub_domain`.
    assigned : float
        What the user's assignments to u or to the weight have added.
    """

    initial: float
    boundaries: dict[object, float]
    sources: float
    assigned: float
    now: float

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


def make_report(evolution: Evolution) -> Report:
    """Collective. The report on the evolution's last step. It costs a pass over u."""
    system = evolution.system
    ledger = evolution.ledger
    survey = system.limiter.survey(evolution.state.values)
    # Evaluating a polynomial that touches a bound may round to just beyond it.
    extent = survey.extent
    inside = system.bounds.clip(extent)
    if system.limit and inside.holds(extent, system.limiter.rounding):
        extent = inside
    sums = np.append([ledger.scaled_cells, ledger.repaired_means], ledger.inflows)
    limited, repaired, sources, *walls = system.cells.sum(sums).tolist()
    names = [wall.names if len(wall.names) > 1 else wall.names[0] for wall in system.problem.bcs]
    boundaries: dict[object, float] = dict(zip(names, walls, strict=True))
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
        budget=Budget(
            evolution.initial_mass, boundaries, sources, evolution.assigned_mass, survey.mass
        ),
    )
