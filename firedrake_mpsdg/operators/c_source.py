"""Puts together C that works on several cells at once."""

from ..c_text import c_files, c_macros
from ..element import Element


def c_source(
    element: Element, settings: dict[str, object], generated: str, package: str, file: str
) -> str:
    """Macros, the vector headers, generated code and then a C file of `package`."""
    settings = {"DIM": element.dim, "NODES": element.node_count, **settings}
    return "\n".join(
        [
            c_macros(settings),
            c_files(__package__, "vectors.h", "nodes.h"),
            element.bernstein_source(),
            generated,
            c_files(package, file),
        ]
    )
