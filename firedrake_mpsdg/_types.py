"""Short names for the types of Firedrake, UFL and MPI."""

from typing import TypeAlias

import firedrake as fd
import ufl
from mpi4py import MPI

Comm: TypeAlias = MPI.Intracomm
Constant: TypeAlias = fd.Constant
Expr: TypeAlias = ufl.core.expr.Expr
Function: TypeAlias = fd.Function
FunctionSpace: TypeAlias = fd.functionspaceimpl.WithGeometry
Mesh: TypeAlias = fd.MeshGeometry
#: What a user may give as a coefficient: a number, a UFL expression, or nested lists of them.
Coefficient: TypeAlias = Expr | float | list | tuple
#: The user's (lo, hi), with None for a side that has no bound.
UserBounds: TypeAlias = tuple[float | Constant | None, float | Constant | None]
