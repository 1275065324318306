import ast

from support import ROOT

PACKAGE = ROOT / "firedrake_mpsdg"


def imports_the_cube(tree):
    for node in ast.walk(tree):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            if "cube" in ".".join(names).lower().split("."):
                return True
    return False


def test_only_the_element_and_the_proof_import_the_cube():
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE)
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if name.parts[0] not in ("element", "proof") and imports_the_cube(tree):
            found.append(name.as_posix())
    assert not found
