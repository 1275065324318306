"""The manual: its code runs, its links lead somewhere, and it leaves nothing out."""

import inspect
import re
import sys

import irksome  # noqa: F401  (it must be imported before any form is compiled)
import pytest
from run_cases import code_blocks
from support import ROOT

import firedrake_mpsdg

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.stem)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, in one namespace and in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(code_blocks(page), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_gallery_shows_every_demo():
    demos = [path for path in (ROOT / "demos").glob("*.py") if "\ndef main(" in path.read_text()]
    gallery = (DOCS / "gallery.md").read_text()
    assert demos and [path.stem for path in demos if f"images/{path.stem}.png" not in gallery] == []


def public_words(thing):
    """The name's arguments and, for a class, its own public members and their arguments."""
    members = vars(thing) if inspect.isclass(thing) else {"": thing}
    for name, member in members.items():
        if name == "__init__" or not name.startswith("_"):
            yield from [name] * name[:1].isalpha()
            if inspect.isfunction(member):
                yield from set(inspect.signature(member).parameters) - {"self"}


@pytest.mark.parametrize("name", firedrake_mpsdg.__all__)
def test_the_interface_page_has_every_public_name(name):
    thing = getattr(firedrake_mpsdg, name)
    words = {name, *public_words(thing)}
    if name not in ("MPSStepper", "Checkpoint", "ConvergenceTable", "ScalingLimiter"):
        # The members of problems, conditions and methods are for the package's own use.
        words = {name, *public_words(thing.__init__ if inspect.isclass(thing) else thing)}
    assert words - set(re.findall(r"\w+", (DOCS / "interface.md").read_text())) == set()
