"""Puts together C that works on several cells at once."""

from importlib import resources

from ..element import Element


def c_source(
    element: Element, settings: dict[str, object], generated: str, package: str, file: str
) -> str:
    """Macros, the vector headers, generated code and then a C file of `package`."""
    settings = {"DIM": element.dim, "NODES": element.node_count, **settings}
    headers = [resources.files(__package__) / name for name in ("vectors.h", "nodes.h")]
    return "\n".join(
        [
            *(f"#define {name} {value}" for name, value in settings.items()),
            *(header.read_text(encoding="utf-8") for header in headers),
            element.bernstein_source(),
            generated,
            (resources.files(package) / file).read_text(encoding="utf-8"),
        ]
    )
