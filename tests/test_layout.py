import ast
import graphlib
from pathlib import Path

import gnss_tomo_gpu as gt

PACKAGE = Path(gt.__file__).parent
LAYERS = [
    "version",
    "errors",
    "memory",
    "settings",
    "compute",
    "physics",
    "mesh",
    "inversion",
    "methods",
    "io",
    "evaluation",
    "run",
    "benchmark",
    "cli",
    "__main__",
]


def imports():
    """The package's modules, each with those that it imports."""
    files = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
        if path.stem != "__init__"
    }
    graph = {}
    for module, path in files.items():
        statements = (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom))
        names = {
            name
            for node in statements
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        graph[module] = {name for name in files if f"gnss_tomo_gpu.{name}" in names}
    return graph


def test_imports_run_one_way():
    graph = imports()
    assert "compute.checks" in graph["compute.idw"]
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    for module, imported in graph.items():
        for other in imported:
            assert LAYERS.index(other.partition(".")[0]) <= LAYERS.index(module.partition(".")[0]), (module, other)


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(gt, name).__doc__ for name in gt.__all__)
