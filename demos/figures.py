"""Where the demos write their pictures and files."""

from pathlib import Path
from typing import Any

OUTPUT = Path("output")


def save(figure: Any, name: str, folder: Path = OUTPUT) -> Path:
    """Write a matplotlib figure to `folder/name.png` and close it."""
    from matplotlib import pyplot

    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    figure.savefig(path, dpi=90, bbox_inches="tight")
    pyplot.close(figure)
    return path
