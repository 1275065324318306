"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib

import pytest
from support import ROOT

PACKAGE = ROOT / "firedrake_mpsdg"
#: Each imports only from itself and from those before it.
LAYERS = [
    *("_types", "c_text", "errors", "_support", "events"),
    *("element", "_firedrake", "mesh", "pointwise"),
    *(
        "problem",
        "space",
        "operators",
        "bounds",
        "semidiscrete",
        "storage",
        "species",
        "stability",
        "proof",
    ),
    *("schemes", "stepping", "run", "stepper", "fokker_planck", "__init__"),
]


def _name(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
MODULES = set(map(_name, TREES))


def _imported(path):
    """Every module of the package that a file imports, also in a function or for types alone."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            assert PACKAGE.name not in ast.unparse(node), f"{path} has an absolute import"
        elif isinstance(node, ast.ImportFrom):
            base = [*folder[: len(folder) + 1 - node.level], *filter(None, [node.module])]
            for alias in node.names:
                whole = ".".join([*base, alias.name])
                yield whole if whole in MODULES else ".".join(base) or "__init__"


IMPORTS = {_name(path): set(_imported(path)) for path in TREES}


def _layer(module):
    return module.split(".")[0]


def test_imports_run_one_way():
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if LAYERS.index(_layer(other)) > LAYERS.index(_layer(module))
    ]
    assert upward == []


def test_there_is_no_cycle_within_a_layer():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))


def test_the_proofs_have_one_entry_point():
    used = {other for m, others in IMPORTS.items() if _layer(m) != "proof" for other in others}
    assert {other for other in used if _layer(other) == "proof"} == {"proof"}


def test_no_object_assigns_to_the_fields_of_another():
    found = [
        f"{_name(path)}:{node.lineno} {ast.unparse(node)}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) != "self"
        # These two belong to Firedrake's internals and to ctypes.
        and _name(path) != "_firedrake"
        and node.attr not in ("argtypes", "restype")
    ]
    assert found == []
