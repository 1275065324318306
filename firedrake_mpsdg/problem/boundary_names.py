"""From the user's names for parts of the boundary to Firedrake's."""

from .. import _firedrake
from ..errors import InputError
from ..mesh.cells import Cells
from .conditions import Condition

#: With the first alone, PETSc keeps the names and drops the numbers, which Firedrake needs.
_KEEP_NAMES = (
    "Firedrake drops Gmsh's names unless the PETSc options dm_plex_gmsh_use_regions and "
    "dm_plex_gmsh_use_generic are both set before Mesh() reads the file. Set them, or give the "
    "number that stands beside the name in the file's $PhysicalNames."
)


def resolved(condition: Condition, cells: Cells) -> Condition:
    """Collective. The condition with its `tags` on this mesh. Firedrake's own names come first."""
    known = [*_firedrake.boundary_tags(cells.mesh), *cells.whole_boundary]
    if all(name in known for name in condition.names):
        return condition.with_tags(condition.names)
    groups = _firedrake.facet_names(cells.mesh)
    tags: list[int | str] = []
    for name in condition.names:
        if name in known:
            tags.append(name)
        elif isinstance(name, str) and name in groups:
            tags += sorted(groups[name])
        else:
            choices = [*known, *(group for group in groups if group not in known)]
            message = (
                f"{condition}: the mesh has no boundary tag {name!r}. Choose from {choices}, or "
                "mark the boundary as a physical group in Gmsh."
            )
            may_be_dropped = isinstance(name, str) and not groups
            raise InputError(f"{message} {_KEEP_NAMES}" if may_be_dropped else message)
    return condition.with_tags(tags)
