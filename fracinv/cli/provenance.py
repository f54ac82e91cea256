"""What it takes to repeat a run."""

import argparse
import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from fracinv.cli.output import Output

_PACKAGES = (
    "fracinv",
    "numpy",
    "scipy",
    "scikit-fem",
    "meshio",
    "pymittagleffler",
    "pyamg",
    "cvxopt",
    "petsc4py",
)
_NO_SETTINGS = ("run", "arguments", "warnings")


def provenance(options: argparse.Namespace, output: Output) -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "arguments": options.arguments,
        "settings": {k: v for k, v in vars(options).items() if k not in _NO_SETTINGS},
        "started_in": path_from(output.folder, os.getcwd()),
        "inputs": [{"path": path, "sha256": own} for path, own in output.inputs.items()],
        "versions": versions,
        "warnings": options.warnings,
    }


def path_from(folder: Path, path: str) -> str:
    """Return a path as seen from a folder, so that the two can move together."""
    # A link keeps its own name, which may tell a file's format or its sensor.
    target = Path(path).parent.resolve() / Path(path).name
    try:
        return Path(os.path.relpath(target, folder.resolve())).as_posix()
    except ValueError:  # They lie on different drives.
        return str(target)
