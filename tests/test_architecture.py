import ast
import subprocess
import sys

from tests.support import ROOT

GROUND = [
    "startup",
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
LAYERS = [*GROUND, "series", *FORWARD, "measurements", "inverse", "studies", "cli"]


def test_imports_run_one_way():
    for path in (ROOT / "fracinv").rglob("*.py"):
        layer = path.relative_to(ROOT / "fracinv").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_bytes())) if layer in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fracinv"):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path


def test_heavy_libraries_load_only_when_used():
    code = "import sys, fracinv; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "meshio", "skfem", "dask", "cvxopt", "pyamg", "mpi4py"} & set(loaded)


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
