import ast
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter

from tests.support import ROOT

GROUND = [
    "errors",
    "version",
    "arrays",
    "immutable",
    "machine",
    "progress",
    "parallel",
    "ranks",
    "io",
    "plotting",
]
FORWARD = ["mesh", "formulas", "linalg", "discretization", "spectral", "forward"]
LAYERS = [*GROUND, "series", *FORWARD, "measurements", "results", "inverse", "studies", "cli"]


def test_imports_run_one_way():
    for path in (ROOT / "fracinv").rglob("*.py"):
        layer = path.relative_to(ROOT / "fracinv").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_bytes())) if layer in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fracinv"):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path


@cache
def imports_by_module():
    """Map each module to those of the package that it imports, at its top or anywhere else."""
    trees = {".".join(p.relative_to(ROOT).with_suffix("").parts): t for p, t in sources().items()}
    graph = {}
    for module, tree in trees.items():
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        named = {node.module for node in nodes}
        named |= {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        graph[module] = named & trees.keys()
    return graph


def test_no_modules_import_each_other():
    graph = imports_by_module()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_the_algorithms_are_named_only_within_the_linear_model():
    algorithms = {f"fracinv.inverse.linear.{name}" for name in ("modal", "dense")}
    algorithms |= {f"{name}_posterior" for name in algorithms}
    users = {module for module, named in imports_by_module().items() if named & algorithms}
    # These ask for one algorithm, and never which one runs.
    assert {module for module in users if ".linear." not in module} == {
        "fracinv.inverse.bayesian.extensions",
        "fracinv.inverse.filters.auto",
        "fracinv.inverse.nonlinear.blocks",
        "fracinv.inverse.nonlinear.gauss_newton",
        "fracinv.inverse.sharp.likelihood",
    }


def test_the_papers_method_needs_the_bayesian_solver_only_for_an_automatic_mu():
    graph = imports_by_module()
    reached = set()
    waiting = {"fracinv.inverse.filters.alternating"}
    while waiting:
        reached |= waiting
        waiting = set().union(*map(graph.get, waiting)) - reached - {"fracinv.inverse.filters.auto"}
    assert not [name for name in reached if ".linear." in name or ".bayesian." in name]


def test_heavy_libraries_load_only_when_used():
    code = "import sys, fracinv; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "meshio", "skfem", "dask", "cvxopt", "pyamg", "mpi4py"} & set(loaded)


@cache
def sources():
    return {path: ast.parse(path.read_bytes()) for path in (ROOT / "fracinv").rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_no_module_reaches_for_anothers_private_names():
    from_python = {"_exit", "_getframe", "_replace"}
    for path, tree in sources().items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        of_others = {
            node.attr for node in attributes if ast.unparse(node.value) not in ("self", "super()")
        }
        own = {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        imported = {node.name for node in nodes if isinstance(node, ast.alias)}
        assert not list(filter(is_private, (of_others - own - from_python) | imported)), path


def test_one_assignment_does_one_thing():
    """``a, b = x, y`` is allowed only where y needs the old a."""
    for path, tree in sources().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple):
                first = ast.unparse(node.targets[0].elts[0])
                if isinstance(node.value, ast.Tuple):
                    assert first in ast.unparse(node.value), f"{path}:{node.lineno}"


def test_no_module_changes_the_filters_of_warnings():
    """All threads share them, so even a change that is undone can outlast its block."""
    changes = re.compile(r"catch_warnings|simplefilter|filterwarnings")
    sources = (ROOT / "fracinv").rglob("*.py")
    assert not [path.name for path in sources if changes.search(path.read_text("utf-8"))]
