import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.cli.main import main
from tests.run import zenith_files
from tests.scenarios import run

PACKAGE = Path(gt.__file__).parent
ROOMS = [
    "version",
    "errors",
    "notices",
    "scalars",
    "memory",
    "settings",
    "compute",
    "physics",
    "mesh",
    "inversion",
    "methods",
    "io",
    "products",
    "run.inputs",
    "run.results",
    "run",
    "run.folders",
    "verification",
    "simulation",
    "plots",
    "report",
    "watching",
    "diagnosis",
    "benchmark",
    "cli",
    "__main__",
]


def rank_of(module):
    """That of the innermost room that holds it."""
    return ROOMS.index(max((room for room in ROOMS if f"{module}.".startswith(f"{room}.")), key=len))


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
    assert "compute.checks" in graph["compute.geometry.idw"]
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    for module, imported in graph.items():
        for other in imported:
            assert rank_of(other) <= rank_of(module), (module, other)


def test_the_tests_mirror_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert {folder.name for folder in folders if not (PACKAGE / folder).is_dir()} == {"ptx", "releases"}


def test_every_warning_goes_through_one_function():
    assert [path.stem for path in PACKAGE.rglob("*.py") if "warnings.warn" in path.read_text("utf-8")] == ["notices"]


def test_the_help_speaks_the_fields_language():
    text = " ".join(run(command, "--help") for command in main.commands)
    prose = re.sub(r"--[\w-]+", "", text)  # flags keep their names
    assert all(word in prose for word in ("ZTD", "ZWD", "ZHD", "SWD", "IWV", "PWV"))
    assert not re.findall(r"(?i)\b(mend\w*|reach|sky|veil\w*|dry|true slants?)\b", prose)


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(gt, name).__doc__ for name in gt.__all__)


def test_only_compute_holds_compiled_code():
    compiling = {module for module, imported in imports().items() if "compute.runtime.jit" in imported}
    assert {module.partition(".")[0] for module in compiling} == {"compute"}


def test_no_library_is_reached_into():
    """Private attributes and options of others, and changes to sys.modules, break with their next release."""
    named_tuple = {"_asdict", "_fields", "_make", "_replace"}
    trees = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    ours = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    ours |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    ours |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}
    private = {name for name in used if name.startswith("_") and not name.endswith("__")}
    assert private - ours - named_tuple == {"_exit"}  # of os, which documents it
    changes = re.compile(r"sys\.modules(\.(setdefault|pop|update)|\[[^]]*\] =)|del sys\.modules")
    assert not [path for path in trees if changes.search(path.read_text())]


def test_type_checkers_see_every_public_name_where_it_is():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    homes = {alias.asname: node.module for node in stub.body[1:] for alias in node.names}
    assert sorted(homes) == sorted(gt.__all__)
    assert all(getattr(gt, name) is getattr(sys.modules[home], name) for name, home in homes.items())


def test_no_public_signature_says_any():
    for name in gt.__all__:
        value = getattr(gt, name)
        if callable(value) and not (isinstance(value, type) and issubclass(value, Exception)):
            signature = inspect.signature(value)
            annotations = [signature.return_annotation, *(item.annotation for item in signature.parameters.values())]
            assert typing.Any not in annotations, name


def test_help_describes_every_setting():
    for field in dataclasses.fields(gt.Settings):
        assert f"\n{field.name} : " in gt.Settings.__doc__
        assert field.metadata["help"] in " ".join(gt.Settings.__doc__.split())


def test_the_help_of_solve_begins_with_a_few_flags_and_groups_the_rest():
    first, _, rest = run("solve", "--help").partition("To begin:")[2].partition("\n\n")
    assert first.split()[0] == "--tropo"
    assert first.count("\n  --") <= 8
    assert rest.partition("Other:")[2].split()[:2] == ["-h,", "--help"]
    assert rest.partition("Other:")[2].count("\n  -") == 1


def test_a_command_imports_only_what_it_uses(tmp_path):
    def imported(*arguments):
        command = [sys.executable, "-X", "importtime", *arguments]
        report = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path).stderr
        return {line.rpartition("|")[2].strip() for line in report.splitlines()}

    assert not imported("-m", "gnss_tomo_gpu", "solve", "--help") & {"numpy", "pandas", "numba"}
    assert not imported("-c", "import gnss_tomo_gpu as gt; gt.read_tropo") & {"numba", "xarray", "matplotlib"}
    zenith_files.delays([0]).to_csv(tmp_path / "delays.csv")
    solving = imported("-m", "gnss_tomo_gpu", "solve", "--tropo", "delays.csv", "--out", "field.nc")
    assert "xarray" in solving
    assert not solving & {"matplotlib", "rich"}
