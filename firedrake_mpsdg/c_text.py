"""The pieces from which C source is put together."""

from collections.abc import Mapping
from importlib import resources


def c_files(package: str, *names: str) -> str:
    """The text of C files that lie in `package`, in this order."""
    folder = resources.files(package)
    return "\n".join((folder / name).read_text(encoding="utf-8") for name in names)


def c_macros(settings: Mapping[str, object]) -> str:
    return "".join(f"#define {name} {value}\n" for name, value in settings.items())
