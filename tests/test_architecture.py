import ast
import subprocess
import sys

from tests.support import ROOT

GROUND = ["errors", "version", "arrays", "immutable", "machine", "progress", "io", "plotting"]
FORWARD = ["mesh", "linalg", "discretization", "spectral", "forward"]
LAYERS = [*GROUND, *FORWARD, "measurements", "inverse", "studies", "cli"]


def test_imports_run_one_way():
    for path in (ROOT / "fracinv").rglob("*.py"):
        layer = path.relative_to(ROOT / "fracinv").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_bytes())) if layer in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fracinv"):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path


def test_heavy_libraries_load_only_when_used():
    code = "import sys, fracinv; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "meshio", "skfem", "dask", "cvxopt"} & set(loaded)
