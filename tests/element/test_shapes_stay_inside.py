import ast

from support import ROOT

PACKAGE = ROOT / "firedrake_mpsdg"
FAST_PATHS = ["operators/tuned/unroll.py"]


def imports_the_cube(tree):
    for node in ast.walk(tree):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            if "cube" in ".".join(names).lower().split("."):
                return True
    return False


def test_only_declared_fast_paths_import_the_cube():
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE)
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if name.parts[0] not in ("element", "proof") and imports_the_cube(tree):
            assert "fast path" in ast.get_docstring(tree), name
            found.append(name.as_posix())
    assert found == FAST_PATHS
