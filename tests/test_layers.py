import ast

from support import ROOT

LAYERS = [
    *("errors", "_support"),
    *("events", "_firedrake", "mesh", "pointwise", "problem", "method", "space"),
    *("operators", "bounds", "stepping", "run", "stepper", "fokker_planck", "mesh_transfer"),
    "__init__",
]


def test_imports_run_one_way():
    package = ROOT / "firedrake_mpsdg"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.index(target) < LAYERS.index(parts[0]), f"{path} imports {target}"
